apiVersion: v2
name: aerolink
description: A pod network that gives every pod a prefix of its own, over an AERO link
type: application
version: 0.1.0
appVersion: 0.1.0
# The operator reads ServiceCIDRs, which are stable from 1.33.
kubeVersion: ">=1.33.0-0"
keywords: [cni, networking, ipv6, ebpf]
icon: "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 32 32'%3E%3Cpath d='M6 25 16 7l10 18z' fill='none' stroke='%23268bd2' stroke-width='3' stroke-linejoin='round'/%3E%3C/svg%3E"
