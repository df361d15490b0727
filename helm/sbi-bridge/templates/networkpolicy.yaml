{{- include "sbi-bridge.dropNulls" .Values -}}
{{- if .Values.networkPolicy.enabled }}
{{- $here := list (dict "podSelector" (dict)) }}
{{- $ours := list (dict "podSelector" (dict "matchLabels" (include "sbi-bridge.selector" . | fromYaml))) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "sbi-bridge.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "sbi-bridge.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "sbi-bridge.selector" . | nindent 6 }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: sbi}]
      from: {{- .Values.networkPolicy.sbiFrom | default $here | toYaml | nindent 8 }}
    - ports: [{port: admin}]
      from: {{- .Values.networkPolicy.adminFrom | default $here | toYaml | nindent 8 }}
    {{- if (.Values.schemas).serve }}
    - ports: [{port: schemas}]
      from: {{- .Values.networkPolicy.schemasFrom | default $here | toYaml | nindent 8 }}
    {{- end }}
    - from: {{- toYaml $ours | nindent 8 }}  # `helm test`, and the simulator
  {{- with .Values.networkPolicy.egress }}
  egress: {{- append . (dict "to" $ours) | toYaml | nindent 4 }}
  {{- end }}
{{- end }}
