# A pod that holds whole subnets, for VMs or nested containers. Every address in them reaches it.
# The annotation aerolink.dev/prefixes then lists what it was given.
apiVersion: v1
kind: Pod
metadata:
  name: router
  annotations:
    aerolink.dev/prefix-length: "56"
    aerolink.dev/ipv4-prefix-length: "28"
spec:
  containers:
    - name: idle
      image: busybox:1.37
      command: [sleep, infinity]
