# A pod needs nothing special. To see its IPv6 /64 and its IPv4 address:
#   kubectl get aeroleases --field-selector spec.pod.name=plain
apiVersion: v1
kind: Pod
metadata:
  name: plain
spec:
  containers:
    - name: idle
      image: busybox:1.37
      command: [sleep, infinity]
