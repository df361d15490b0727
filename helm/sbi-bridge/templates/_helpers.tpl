{{- define "sbi-bridge.name" -}}
{{- ternary .Release.Name (printf "%s-sbi-bridge" .Release.Name) (contains "sbi-bridge" .Release.Name) | trunc 48 | trimSuffix "-" -}}
{{- end -}}

{{- define "sbi-bridge.selector" -}}
app.kubernetes.io/name: sbi-bridge
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* The replicas, and not the pods of the Jobs. */}}
{{- define "sbi-bridge.replicas" -}}
{{ include "sbi-bridge.selector" . }}
app.kubernetes.io/component: bridge
{{- end -}}

{{- define "sbi-bridge.labels" -}}
{{ include "sbi-bridge.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end -}}

{{/* Each Secret to mount, by its directory under /etc/sbi-bridge/secrets. */}}
{{- define "sbi-bridge.secrets" -}}
{{- $all := dict "bridge" (.Values.secret.existingSecret | default (include "sbi-bridge.name" .)) -}}
{{- range $directory, $section := dict "tls" .Values.tls "kafka-tls" .Values.kafkaTls "kafka-sasl" .Values.kafkaSasl -}}
{{- with $section.existingSecret }}{{ $_ := set $all $directory . }}{{ end -}}
{{- end -}}
{{- range $directory, $name := .Values.secretMounts -}}
{{- if hasKey $all $directory }}{{ fail (printf "secretMounts.%s: the chart uses that name itself" $directory) }}{{ end -}}
{{- $_ := set $all $directory $name -}}
{{- end -}}
{{- toYaml $all -}}
{{- end -}}

{{/* bridge.yaml: what the chart knows, under what the values say. Paths are relative to /etc/sbi-bridge/config. */}}
{{- define "sbi-bridge.config" -}}
{{- $secrets := list -}}
{{- range .Values.secret.keys }}{{ $secrets = append $secrets (printf "${file:../secrets/bridge/%s}" .) }}{{ end -}}
{{- $host := printf "%s.%s.svc.%s" (include "sbi-bridge.name" .) .Release.Namespace .Values.clusterDomain -}}
{{- $scheme := ternary "https" "http" (not (empty .Values.tls.existingSecret)) -}}
{{- $sbi := dict "public_url" (printf "%s://%s:%d" $scheme $host (int .Values.service.port)) -}}
{{- if .Values.tls.existingSecret -}}
{{- $_ := set $sbi "tls" (dict "cert" "../secrets/tls/tls.crt" "key" "../secrets/tls/tls.key") -}}
{{- if .Values.tls.mutual }}{{ $_ := set $sbi.tls "client_ca" "../secrets/tls/ca.crt" }}{{ end -}}
{{- else if .Values.tls.mutual -}}
{{- fail "tls.mutual needs tls.existingSecret" -}}
{{- end -}}
{{- $kafka := dict -}}
{{- if .Values.kafkaTls.existingSecret -}}
{{- $identity := dict "cert" "../secrets/kafka-tls/tls.crt" "key" "../secrets/kafka-tls/tls.key" -}}
{{- $_ := set $kafka "tls" (merge (dict "ca" "../secrets/kafka-tls/ca.crt") (ternary $identity (dict) .Values.kafkaTls.mutual)) -}}
{{- else if .Values.kafkaTls.mutual -}}
{{- fail "kafkaTls.mutual needs kafkaTls.existingSecret" -}}
{{- end -}}
{{- if .Values.kafkaSasl.existingSecret -}}
{{- $_ := set $kafka "sasl" (dict "mechanism" .Values.kafkaSasl.mechanism "username" "${file:../secrets/kafka-sasl/username}" "password" "${file:../secrets/kafka-sasl/password}") -}}
{{- end -}}
{{- if (.Values.schemas).serve -}}
{{- if .Values.config.kafka.schema_registry }}{{ fail "schemas.serve takes the place of config.kafka.schema_registry" }}{{ end -}}
{{- $_ := set $kafka "schema_registry" (dict "serve" "[::]:8081") -}}
{{- end -}}
{{- $size := .Values.spool.size -}}
{{- $spool := dict "max_size" (printf "%v%sB" (mulf (regexFind "[0-9]+" $size) 0.75) (regexFind "[MGT]i" $size)) -}}
{{- $defaults := dict "secret" $secrets "sbi" $sbi "kafka" $kafka "spool" $spool "producers" (dict) "subscriptions" (dict) -}}
{{- $fixed := dict "sbi" (dict "listen" "[::]:8080") "admin" (dict "listen" "[::]:9090") "spool" (dict "dir" "/var/lib/sbi-bridge") -}}
{{- toYaml (mergeOverwrite $defaults (deepCopy .Values.config) $fixed) -}}
{{- end -}}

{{/* What the replicas and the Jobs share in their container. */}}
{{- define "sbi-bridge.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
env:
  - name: SBI_BRIDGE_CONFIG
    value: /etc/sbi-bridge/config/bridge.yaml
  {{- with .Values.env }}{{ toYaml . | nindent 2 }}{{ end }}
resources: {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
volumeMounts:
  - {name: config, mountPath: /etc/sbi-bridge/config, readOnly: true}
  - {name: spool, mountPath: /var/lib/sbi-bridge}
  {{- range $directory, $_ := include "sbi-bridge.secrets" . | fromYaml }}
  - {name: secret-{{ $directory }}, mountPath: /etc/sbi-bridge/secrets/{{ $directory }}, readOnly: true}
  {{- end }}
{{- end -}}

{{/* And in their pod. It ends in the list of volumes, to which a Job adds `spool`. */}}
{{- define "sbi-bridge.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- if $value }}
{{ $key }}: {{- toYaml $value | nindent 2 }}
{{- end }}
{{- end }}
volumes:
  - name: config
    configMap: {name: {{ include "sbi-bridge.name" . }}}
  {{- range $directory, $name := include "sbi-bridge.secrets" . | fromYaml }}
  - name: secret-{{ $directory }}
    secret: {secretName: {{ $name | quote }}}
  {{- end }}
{{- end -}}

{{/* The labels and annotations of a Job's pod. They may be what attaches it to the core's network. */}}
{{- define "sbi-bridge.jobMetadata" -}}
labels:
  {{- include "sbi-bridge.selector" . | nindent 2 }}
  {{- with .Values.podLabels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- with .Values.podAnnotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{/* Kubernetes refuses a changed volume only after Helm has applied the rest, such as a higher spool limit. */}}
{{- define "sbi-bridge.refuseResize" -}}
{{- $name := include "sbi-bridge.name" . -}}
{{- with lookup "apps/v1" "StatefulSet" .Release.Namespace $name -}}
{{- $size := (first .spec.volumeClaimTemplates).spec.resources.requests.storage -}}
{{- if ne (include "sbi-bridge.mebibytes" $size) (include "sbi-bridge.mebibytes" $.Values.spool.size) -}}
{{- fail (printf "spool.size is %s in the cluster. To change it, resize each spool-%s-N claim, run `kubectl delete statefulset %s --cascade=orphan`, and upgrade again" $size $name $name) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- define "sbi-bridge.mebibytes" -}}
{{- mul (regexFind "[0-9]+" .) (get (dict "Mi" 1 "Gi" 1024 "Ti" 1048576) (regexFind "[MGT]i" .)) -}}
{{- end -}}
