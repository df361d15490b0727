{{- include "sbi-bridge.refuseResize" . -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "sbi-bridge.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "sbi-bridge.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: {{ include "sbi-bridge.name" . }}-admin
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "sbi-bridge.replicas" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "sbi-bridge.replicas" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations:
        {{- $config := include "sbi-bridge.config" . | fromYaml }}
        checksum/config: {{ omit $config "producers" "subscriptions" "secret" | toYaml | sha256sum | quote }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      affinity:
        {{- if .Values.affinity }}
        {{- toYaml .Values.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "sbi-bridge.replicas" . | nindent 20 }}
        {{- end }}
      containers:
        - name: bridge
          args: [run]
          ports:
            - {name: sbi, containerPort: 8080}
            - {name: admin, containerPort: 9090}
            {{- if (.Values.schemas).serve }}
            - {name: schemas, containerPort: 8081}
            {{- end }}
          startupProbe:  # a large spool is checked before the admin port opens
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            preStop:
              exec:
                command:
                  - sh
                  - -c
                  - sleep {{ .Values.drain.delaySeconds }}; sbi-bridge spool status --wait {{ .Values.drain.spoolSeconds }}
          {{- include "sbi-bridge.container" . | nindent 10 }}
      {{- include "sbi-bridge.pod" . | nindent 6 }}
  volumeClaimTemplates:
    - metadata:
        name: spool
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.spool.storageClass }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.spool.size }}}
