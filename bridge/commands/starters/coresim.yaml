# coresim. See docs/cores.md. Its SMF and AMF share one port.
producers:
  smf:
    api_root: http://coresim:8080        # CHANGE
    dialect: coresim
  amf:
    service: amf
    api_root: http://coresim:8080        # CHANGE
    dialect: coresim

# It cannot be asked whether it still has a subscription, so `silence` subscribes again after a restart.
subscriptions:
  sessions:
    producer: smf
    events: [PDU_SES_EST, PDU_SES_REL, QOS_MON]      # QOS_MON carries its usage reports
    silence: 10m
  mobility:
    producer: amf
    events: [REGISTRATION_STATE_REPORT, LOSS_OF_CONNECTIVITY, LOCATION_REPORT, CONNECTIVITY_STATE_REPORT]
    silence: 10m
