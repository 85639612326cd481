image:
  # Where you pushed the image that k8s/Containerfile builds.
  repository: safenom
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets. They are added to every injected Pod too, and count in the namespaces that have them.
  pullSecrets: []

# Policies that are installed with the chart, as file name to text, with no folders. Policy resources can do more.
#   --set-file 'policies.shop\.snom=shop.snom'
policies: {}

# Whether a Pod's own label safenom.io/inject=enabled is enough, in a namespace that has no label. Whoever can make a Pod
# in any namespace can then read the mesh's key. With false, only labelled namespaces and those in `namespaces` get it.
# auto is true, except in an installation that began with 0.1.
anyNamespace: auto
namespaces: []

# The mesh's keys. With neither of these two, the controller makes a key, or keeps the one in the cluster.
# A Secret of yours in this release's namespace, with a key file under `keys`.
keySecret: ""
# The keys themselves. Helm stores these with the release.
keys: []
# When the controller renews a key that it made itself. Empty is never.
keyLifetime: 90d

# The cluster's Pod and Service ranges, where the controller cannot find them. `safenom status` says if so.
clusterNetworks: []

sidecar:
  # block or log. Running sidecars follow a change.
  mode: block
  # false gives an ordinary container, for Kubernetes before 1.29.
  native: true
  # public keeps state from every public address outside the cluster, and none sends it everywhere. auto is public,
  # except in an installation that began with 0.1.
  outside: auto
  # Defaults for the safenom.io/ annotations, by name, as in `carrier: traceparent`.
  # `service-headers: baggage` saves CPU where every service passes on OpenTelemetry's baggage.
  # While the two requests are 50m and 32Mi, they change nothing: see Resources in docs/kubernetes.md.
  defaults:
    cpu-request: 50m
    memory-request: 32Mi
  # Further flags of safenom-proxy.
  extraArgs: []

# A CNI plugin redirects the Pods' traffic, in place of a privileged init container.
cni:
  enabled: false
  # The node's folders of plugins, of network configurations, and of the Pods' network namespaces.
  binDir: /opt/cni/bin
  confDir: /etc/cni/net.d
  netnsDir: /var/run/netns
  resources:
    requests:
      cpu: 10m
      memory: 32Mi
    limits:
      memory: 128Mi
  priorityClassName: system-node-critical

# Mutual TLS between sidecars.
mtls:
  enabled: false
  # Where each Pod gets tls.crt, tls.key and ca.crt: a Secret in its own namespace, or else the `csi` of a volume.
  # In both, {service} stands for the name of the Pod's service.
  secretName: ""
  csi: {}
  # permissive or strict, as --tls-ingress.
  ingress: permissive
  # The destinations that are reached only over TLS, as --tls-to.
  to: []

# The controller's Deployment.
webhook:
  replicas: 2
  # Where the API server calls it. A private GKE cluster lets only 443 and 10250 through.
  port: 8443
  # A Secret of yours with tls.crt, tls.key and ca.crt for RELEASE-webhook.NAMESPACE.svc. When empty, the controller
  # makes a certificate, and renews it 30 days before the end of tlsLifetime.
  tlsSecret: ""
  tlsLifetime: 365d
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
  # true has cert-manager issue the webhook's certificate.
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
