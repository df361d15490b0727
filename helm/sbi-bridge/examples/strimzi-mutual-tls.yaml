# Strimzi's cluster `my-cluster`, on a listener with mutual TLS, as the KafkaUser `sbi-bridge-user`.
# Both Secrets are Strimzi's own, and must be in the release's namespace.
config:
  kafka:
    bootstrap_servers: my-cluster-kafka-bootstrap:9093
kafkaTls:
  existingSecret: my-cluster-cluster-ca-cert  # the user's Secret has a ca.crt too, but not the brokers'
  mutual: true
  clientSecret: sbi-bridge-user
  certKey: user.crt
  keyKey: user.key
