# OpenShift gives each namespace user and group ids of its own, and refuses others.
podSecurityContext:
  runAsUser: null
  runAsGroup: null
  fsGroup: null
