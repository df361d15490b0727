{{- include "sbi-bridge.dropNulls" .Values -}}
{{- if (.Values.serviceAccount).create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "sbi-bridge.account" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "sbi-bridge.labels" . | nindent 4 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
automountServiceAccountToken: false
{{- end }}
