image:
  # Where you pushed the image that k8s/Containerfile builds.
  repository: safenom
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
  # For the webhook. Injected Pods pull with their own.
  pullSecrets: []

# File name to text: .snom files, and the .proto files that they import.
#   --set-file 'policies.shop\.snom=shop.snom'
policies: {}

# These get a copy of the policies and keys, and so does every namespace that has the label
# safenom.io/inject=enabled at the time of an install or upgrade.
namespaces: []

# The mesh's keys, for a rotation. When empty, those in the cluster are kept, or one is generated.
keys: []

sidecar:
  # block or log
  mode: block
  # false gives an ordinary container, for Kubernetes before 1.29.
  native: true
  # Defaults for the safenom.io/ annotations, by name, as in `carrier: traceparent`.
  defaults:
    cpu-request: 50m
    memory-request: 32Mi
  # Further flags of safenom-proxy.
  extraArgs: []

webhook:
  replicas: 2
  # With Ignore, a Pod that is made while the webhook is down runs under no policy.
  failurePolicy: Fail
  timeoutSeconds: 10
  resources:
    requests:
      cpu: 10m
      memory: 32Mi
    limits:
      memory: 256Mi
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

certManager:
  # false has the chart generate the webhook's certificate, good for ten years.
  enabled: false
  # When empty, a CA is made for the purpose.
  issuerRef: {}

monitoring:
  # These two need the Prometheus operator.
  podMonitor: false
  alerts: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # On all three.
  labels: {}
