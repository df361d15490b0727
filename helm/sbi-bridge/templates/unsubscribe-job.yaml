{{- if .Values.unsubscribeOnUninstall.enabled }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "sbi-bridge.name" . }}-unsubscribe
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "sbi-bridge.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  backoffLimit: 1
  ttlSecondsAfterFinished: 3600  # its log says what could not be deleted
  template:
    metadata:
      {{- include "sbi-bridge.jobMetadata" . | nindent 6 }}
    spec:
      restartPolicy: Never
      containers:
        - name: unsubscribe
          command: [sbi-bridge, unsubscribe{{ if not .Values.unsubscribeOnUninstall.required }}, --where-possible{{ end }}]
          {{- include "sbi-bridge.container" . | nindent 10 }}
      {{- include "sbi-bridge.pod" . | nindent 6 }}
        - name: spool
          emptyDir: {}
{{- end }}
