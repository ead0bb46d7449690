# A second link, with its own Servers, Relays and addresses, and a pod on it.
# With no spec.port it takes the next free block of ports. The pod cannot reach other links, and so
# not the cluster's DNS either: see docs/links.md.
apiVersion: aerolink.dev/v1alpha1
kind: AeroLink
metadata:
  name: storage
spec:
  mtu: 9000
  servers:
    replicas: 1
  relays:
    replicas: 1
---
apiVersion: aerolink.dev/v1alpha1
kind: AeroPrefix
metadata:
  name: storage-ipv4
spec:
  link: storage
  cidr: 10.246.0.0/16
---
apiVersion: aerolink.dev/v1alpha1
kind: AeroPrefix
metadata:
  name: storage-ipv6
spec:
  link: storage
  cidr: fd12:3456:7800::/40
  delegationLength: 60
---
apiVersion: v1
kind: Pod
metadata:
  name: on-storage
  annotations:
    aerolink.dev/link: storage
spec:
  containers:
    - name: idle
      image: busybox:1.37
      command: [sleep, infinity]
