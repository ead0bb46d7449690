# The Relays announce the link's prefixes to a site's router, and pods reach the site with their own addresses.
apiVersion: aerolink.dev/v1alpha1
kind: AeroPeer
metadata:
  name: site
spec:
  router:
    asn: 65001
    localASN: 64512
  endpoints: [192.0.2.254, "2001:db8::fe"]
  acceptPrefixes: [198.51.100.0/24, "2001:db8:100::/48"]
