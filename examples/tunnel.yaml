# GRE in UDP from the Relays to a router at 192.0.2.254, with a site behind it. docs/tunnels.md has the other end.
apiVersion: aerolink.dev/v1alpha1
kind: AeroTunnel
metadata:
  name: site
spec:
  remote: 192.0.2.254
  encapsulation:
    type: gre-in-udp
    gre: { key: 42 }
  routes: [198.51.100.0/24, "2001:db8:100::/48"]
  ends:
    - { node: edge-1, addresses: [169.254.10.1/30] }
    - { node: edge-2, addresses: [169.254.10.5/30] }
  healthCheck:
    address: 198.51.100.1
