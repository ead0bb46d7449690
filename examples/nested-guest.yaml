# A pod with a guest: a nested network namespace with a MAC of its own, as a VM or an inner container has.
# The guest takes an address by Router Advertisement and a /60 by DHCPv6, and other pods can reach both.
# `kubectl logs nested-guest` shows them.
apiVersion: v1
kind: Pod
metadata:
  name: nested-guest
  annotations:
    aerolink.dev/prefix-length: "56"
    aerolink.dev/serve-prefix: "true"
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: host
      # The lab's image. Any with iproute2, util-linux and isc-dhcp-client will do.
      image: localhost/aerolink/tools:lab
      securityContext:
        capabilities:
          add: [NET_ADMIN, SYS_ADMIN]
      command:
        - sh
        - -ec
        - |
          exec 3</proc/self/ns/net
          exec unshare --net sh -e <<'GUEST'
          read -r self _ </proc/self/stat
          nsenter --net=/proc/self/fd/3 ip link add guest0 link eth0 netns "$self" type macvlan mode bridge
          ip link set lo up
          ip link set guest0 up
          until ip -6 address show guest0 scope global -tentative | grep -q inet6; do sleep 1; done
          dhclient -6 -P --prefix-len-hint 60 -1 -lf /tmp/leases guest0
          prefix=$(sed -n 's|.*iaprefix \(.*\)/.*|\1|p' /tmp/leases | tail -n 1)
          ip address add "${prefix}1/128" dev lo
          ip -6 -brief address show scope global
          exec sleep infinity
          GUEST
