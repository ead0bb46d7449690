# An OMNI link beside the default one. Calls to port 5060 cross both underlays, and arrive once.
apiVersion: aerolink.dev/v1alpha1
kind: AeroLink
metadata:
  name: field
spec:
  protocol: omni
  mtu: 9180
  underlays:
    - { name: fibre, interface: eth0 }
    - { name: radio, cidr: 100.64.0.0/10, preferences: { default: low } }
  omni:
    bulk: true
    trafficSelectors:
      - { protocol: UDP, port: 5060, underlays: [fibre, radio], copy: true }
---
apiVersion: aerolink.dev/v1alpha1
kind: AeroPrefix
metadata:
  name: field-ipv6
spec:
  link: field
  cidr: fd12:3456:7a00::/40
