{{- range $ordinal := .Values.spool.drainOrdinals }}
{{- if lt (int $ordinal) (int $.Values.replicas) }}
{{- fail (printf "spool.drainOrdinals: replica %d is still running" (int $ordinal)) }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "sbi-bridge.name" $ }}-drain-{{ $ordinal }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "sbi-bridge.labels" $ | nindent 4 }}
spec:
  backoffLimit: 10
  template:
    metadata:
      {{- include "sbi-bridge.jobMetadata" $ | nindent 6 }}
    spec:
      restartPolicy: OnFailure
      containers:
        - name: drain
          args: [spool, drain]
          {{- include "sbi-bridge.container" $ | nindent 10 }}
      {{- include "sbi-bridge.pod" $ | nindent 6 }}
        - name: spool
          persistentVolumeClaim: {claimName: spool-{{ include "sbi-bridge.name" $ }}-{{ $ordinal }}}
{{- end }}
