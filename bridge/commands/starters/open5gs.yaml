# Open5GS. See docs/cores.md. It has no event exposure, but the UPF of the fork fatemeshafiee/open5gs-ees has.
producers:
  upf:
    service: upf
    api_root: http://open5gs-upf:4355    # CHANGE
    http: "1.1"
    dialect: open5gs

subscriptions:
  usage:
    producer: upf
    events: [USER_DATA_USAGE_MEASURES]   # for each session, every 60 s
    silence: 1h                          # it cannot be read back, so this subscribes again after a restart

# nrf:
#   api_root: http://open5gs-nrf:7777    # CHANGE
#   watch: {nf_types: [SMF, AMF, UPF]}   # their load and status, in the topic nrf.nf-status
