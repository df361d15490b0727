# OpenAirInterface. See docs/cores.md. Its SMF waits only 100 ms for an answer, hence `spool.after` above.
producers:
  smf:
    api_root: http://oai-smf:80          # CHANGE
    http: "1.1"                          # or "2", if it is set to serve that
    dialect: oai
  amf:
    service: amf
    api_root: http://oai-amf:80          # CHANGE
    http: "1.1"
    dialect: oai

# Neither can be asked whether it still has a subscription, so `silence` subscribes again after a restart.
subscriptions:
  sessions:
    producer: smf
    events: [PDU_SES_EST, PDU_SES_REL, QOS_MON]      # QOS_MON carries its usage reports
    silence: 1h
  mobility:
    producer: amf
    # The SMF 1.5 reports no release. These events end a UE's sessions when it deregisters.
    events:
      - REGISTRATION_STATE_REPORT
      - LOSS_OF_CONNECTIVITY
      - LOCATION_REPORT
      - CONNECTIVITY_STATE_REPORT
      - REACHABILITY_REPORT
      - COMMUNICATION_FAILURE_REPORT
    silence: 1h
