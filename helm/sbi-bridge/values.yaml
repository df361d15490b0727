# No image is published: build the Dockerfile and push it where your cluster can pull it.
image:
  repository: sbi-bridge
  tag: ""                  # default: the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

replicas: 2

# The bridge's own configuration (docs/configuration.md). The chart fills in the secret, the listening
# addresses, the spool's directory and size, and sbi.public_url (the Service) unless you set it.
# Helm reads 001 as a number, so quote digit strings here: sd: "000010", mcc: "001".
# Changes to producers and subscriptions are reloaded. Any other change restarts the pods, one by one.
config:
  kafka:
    bootstrap_servers: ""  # required
  producers: {}
  subscriptions: {}

# Signs notifUris and ack tokens. Without existingSecret one is generated, and kept on upgrade and uninstall.
# Tools that render without the cluster (Argo CD, helm template) would generate it anew: they need existingSecret.
secret:
  existingSecret: ""
  keys: [secret]           # the first signs; list a second while you rotate

# TLS on the notifUri, from a Secret with tls.crt and tls.key. With `mutual`, clients must be signed by its ca.crt.
tls:
  existingSecret: ""
  mutual: false

# TLS to Kafka, from a Secret with ca.crt. With `mutual`, its tls.crt and tls.key identify the bridge.
kafkaTls:
  existingSecret: ""
  mutual: false

# SASL to Kafka, from a Secret with username and password.
kafkaSasl:
  existingSecret: ""
  mechanism: SCRAM-SHA-512

# More Secrets for `config` to refer to. {core: my-secret} is mounted at /etc/sbi-bridge/secrets/core/.
secretMounts: {}
env: []

spool:
  size: 2Gi                # of each replica's volume; the spool may use three quarters
  storageClass: ""
  # Ordinals of replicas that were scaled away. A Job sends what each one's volume still holds.
  drainOrdinals: []

# Before SIGTERM a pod waits for the Service to drop it, and then for its spool to empty.
drain:
  delaySeconds: 5
  spoolSeconds: 30
terminationGracePeriodSeconds: 60

# The uninstall fails if Kafka or a producer cannot be reached. `helm uninstall --no-hooks` goes ahead anyway.
unsubscribeOnUninstall:
  enabled: true
  required: false          # true: it also fails for a producer that answers, but cannot delete

service:
  type: ClusterIP
  port: 8080
  annotations: {}
clusterDomain: cluster.local

# Serve the Avro schemas, as a read-only registry, on port 8081 of the Service RELEASE-sbi-bridge-schemas.
# Records then have Confluent's framing, which ClickHouse and most other tools need.
schemas:
  serve: false

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

resources:
  requests: {cpu: 500m, memory: 256Mi}
  limits: {memory: 640Mi}   # for the worst 16 MB body; see docs/performance.md
podAnnotations: {}         # these two go on the Jobs' pods too
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}               # default: prefer a node of its own for each replica
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

# Lists of NetworkPolicy peers. An empty one admits this namespace alone.
networkPolicy:
  enabled: false
  sbiFrom: []
  adminFrom: []
  schemasFrom: []
  egress: []               # whole egress rules; empty leaves egress open
