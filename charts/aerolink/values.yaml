# One image holds every role. Build it from the Dockerfile and push it where the nodes can pull it.
image:
  repository: localhost/aerolink
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# Such as [{name: my-registry}].
imagePullSecrets: []

# Picks the nodes' CNI folders: standard, gke, k0s, k3s, k3s-flannel, microk8s, rke2 or talos.
platform: standard

# trace, debug, info, warn or error.
logLevel: info

# Where the pods reach the API server. Empty: at the `kubernetes` Service, through kube-proxy.
apiServer:
  host: ""
  port: 6443

# The operator creates the AeroLink `default` and its AeroPrefixes from these values. A changed value
# takes effect unless its field has been edited; the link's condition ChartValuesApplied then says so.
defaultLink:
  enabled: true
  # Any of an AeroLink's spec, such as {mtu: 9000, servers: {replicas: 3}}.
  spec: {}
  # Each family also takes a delegationLength.
  ipv4:
    enabled: true
    cidr: 10.244.0.0/16
  ipv6:
    enabled: true
    # Empty: a random unique local /40.
    cidr: ""

cni:
  # false: another network gives pods their first interface, and Multus calls Aerolink for further ones.
  # The plugin is installed, but no CNI configuration. Keep the links' prefixes clear of that network's.
  primary: true
  # CNI plugins to call after aerolink and portmap. Their programs must be on the nodes.
  # Such as [{type: tuning, sysctl: {net.core.somaxconn: "4096"}}].
  chainedPlugins: []

networkPolicy:
  # false: NetworkPolicies have no effect. Nor have they with cni.primary set to false.
  enabled: true

# ServiceExport and ServiceImport, among the peers of one link.
multiClusterServices:
  # false: the operator leaves them alone, and has no rights to Services. For a cluster with another implementation.
  enabled: true
  link: default
  # CoreDNS's, in kube-system. It is allowed to read ServiceImports. Empty: no one is.
  dnsServiceAccount: coredns

operator:
  # More than one adds standbys. Each needs a node of its own.
  replicas: 1
  # Probes and metrics, on the node's address.
  httpPort: 9681
  priorityClassName: system-cluster-critical
  nodeSelector: {}
  # Added to the tolerations for control-plane nodes and nodes that are not ready.
  tolerations: []
  resources:
    requests:
      cpu: 50m
      memory: 128Mi

agent:
  # Probes and metrics, on the node's address.
  httpPort: 9680
  priorityClassName: system-node-critical
  nodeSelector: {}
  tolerations:
    - operator: Exists
  resources:
    requests:
      cpu: 100m
      memory: 128Mi
  # Where the container runtime looks for CNI plugins and their configuration. Empty: the platform's.
  cniBinDir: ""
  cniConfDir: ""
  # false: the nodes mount /sys/fs/bpf themselves, as systemd does, and no container is privileged.
  mountBpfFs: true
  # true: for runtimes that deny other containers /dev/net/tun. See the install guide.
  privileged: false

# The Servers and Relays. Their number, placement and resources are in each AeroLink's spec.
members:
  priorityClassName: system-cluster-critical

monitoring:
  # These two need the Prometheus Operator's CRDs. Their labels are for a Prometheus that selects by them.
  podMonitor:
    enabled: false
    # Such as 30s. Empty: Prometheus's own.
    interval: ""
    labels: {}
  alerts:
    enabled: false
    # Names of alerts to leave out.
    disabled: []
    labels: {}
  # A ConfigMap for Grafana's sidecar.
  dashboard:
    enabled: false
    # Empty: the release's.
    namespace: ""
    # Empty: {grafana_dashboard: "1"}.
    labels: {}
    annotations: {}
