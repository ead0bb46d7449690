# A range that a stock DHCPv6 server owns, for the pods of namespaces with the label `addresses: dhcp`.
# docs/dhcp.md has the server's side.
apiVersion: aerolink.dev/v1alpha1
kind: AeroPrefix
metadata:
  name: from-dhcp
spec:
  cidr: fd12:3456:7900::/40
  namespaceSelector:
    matchLabels:
      addresses: dhcp
  dhcp:
    servers: ["2001:db8::547"]
