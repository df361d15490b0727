# Strimzi's cluster `my-cluster`, on a listener with TLS and SCRAM-SHA-512, as the KafkaUser `sbi-bridge-user`.
# Both Secrets are Strimzi's own, and must be in the release's namespace.
config:
  kafka:
    bootstrap_servers: my-cluster-kafka-bootstrap:9093
kafkaTls:
  existingSecret: my-cluster-cluster-ca-cert
kafkaSasl:
  existingSecret: sbi-bridge-user
  username: sbi-bridge-user  # the Secret holds only the password
