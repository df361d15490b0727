# sbi-bridge. Change the three addresses marked CHANGE, then:
#   sbi-bridge check --connect
#   sbi-bridge run
# As they stand they fit `sbi-bridge simulate` and a Kafka on this machine.
# A value may come from the environment or a file: ${NAME}, ${NAME:-default}, ${file:PATH}.

# Signs notifUris and ack tokens. Keep it private, and the same on every replica.
secret: "@SECRET@"

sbi:
  listen: 0.0.0.0:8080
  public_url: http://127.0.0.1:8080      # CHANGE: how the producers reach this bridge

admin:
  listen: 127.0.0.1:9090                 # the status page, /metrics, /healthz and /readyz

kafka:
  bootstrap_servers: 127.0.0.1:9092      # CHANGE
  topic_prefix: sbi
  derived_topics: [usage, feed]          # traffic in plain numbers, and the gaps in each subscription
  schema_registry:
    serve: 0.0.0.0:8081                  # for ClickHouse and other tools; or `url:` of your own registry
  # tls: {ca: ca.pem}
  # sasl: {mechanism: SCRAM-SHA-512, username: bridge, password: "${KAFKA_PASSWORD}"}

spool:
  dir: spool                             # events wait here while Kafka is away

# pseudonyms: {secret: "${PSEUDONYM_SECRET}"}   # for readers who may not see SUPIs

producers:
  smf-1:
    service: smf                         # or amf, upf, af, pcf, nef
    api_root: http://127.0.0.1:8001      # CHANGE
    http: "2"                            # or "1.1"
    dialect: standard                    # or oai, coresim

subscriptions:
  sessions:
    producer: smf-1
    events: [PDU_SES_EST, PDU_SES_REL]   # for any UE
    features: [7]                        # EneNA, without which an SMF leaves out the slice
  # one-ue:
  #   producer: smf-1
  #   request:                           # any attribute of the 3GPP request
  #     supi: imsi-001010000000001
  #     eventSubs: [{event: UP_PATH_CH, dnaiChgType: EARLY_LATE}]
  # edge:
  #   producer: smf-1
  #   implicit: true                     # made through the PCF; `sbi-bridge url edge` prints its notifUri
