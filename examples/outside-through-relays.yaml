# A link whose pods keep their addresses toward the outside. Their traffic leaves at the nodes labeled
# example.com/edge, and the routers there must send 10.248.0.0/16 back to those nodes.
apiVersion: aerolink.dev/v1alpha1
kind: AeroLink
metadata:
  name: routed
spec:
  outside:
    mode: relays
    # These are reached from the pod's own node, with no detour.
    nonMasqueradeCIDRs: [192.168.0.0/16]
  relays:
    nodeSelector:
      example.com/edge: "true"
---
apiVersion: aerolink.dev/v1alpha1
kind: AeroPrefix
metadata:
  name: routed-ipv4
spec:
  link: routed
  cidr: 10.248.0.0/16
