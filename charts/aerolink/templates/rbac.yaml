{{- define "aerolink.rules.operator" -}}
- apiGroups: [aerolink.dev]
  resources: [aerolinks]
  verbs: [get, list, watch, create, patch]
- apiGroups: [aerolink.dev]
  resources: [aeroprefixes]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [aerolink.dev]
  resources: [aerolinks/status, aeroprefixes/status, aeroclients/status]
  verbs: [patch]
- apiGroups: [aerolink.dev]
  resources: [aeroclients]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [aerolink.dev]
  resources: [aeroleases]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [aerolink.dev]
  resources: [aeroclaims]
  verbs: [get, list, watch, create, patch]
- apiGroups: [aerolink.dev]
  resources: [aeroclaims/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [namespaces]
  verbs: [get]
- apiGroups: [aerolink.dev]
  resources: [aeropeers]
  verbs: [list, watch, patch]
- apiGroups: [aerolink.dev]
  resources: [aerodocuments]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [aerolink.dev]
  resources: [aerotunnels]
  verbs: [list, watch]
- apiGroups: [aerolink.dev]
  resources: [aeropeers/status, aerotunnels/status, aerodocuments/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [nodes, pods]
  verbs: [get, list, watch]
{{- if ne (toString .Values.cni.primary) "false" }}
- apiGroups: [""]
  resources: [nodes/status]
  verbs: [patch]
{{- end }}
- apiGroups: [""]
  resources: [pods/eviction]
  verbs: [create]
- apiGroups: [""]
  resources: [events]
  verbs: [create, patch]
- apiGroups: [networking.k8s.io]
  resources: [servicecidrs]
  verbs: [list, watch]
- apiGroups: [networking.k8s.io]
  resources: [networkpolicies]
  verbs: [list]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [clusterrolebindings]
  resourceNames: [aerolink-servers, aerolink-relays]
  verbs: [list, watch, create, patch, delete]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [clusterroles]
  resourceNames: [aerolink-server, aerolink-relay]
  verbs: [bind]
- apiGroups: [apiextensions.k8s.io]
  resources: [customresourcedefinitions]
  resourceNames:
    - aeroclaims.aerolink.dev
    - aeroclients.aerolink.dev
    - aerodocuments.aerolink.dev
    - aeroleases.aerolink.dev
    - aerolinks.aerolink.dev
    - aeropeers.aerolink.dev
    - aeroprefixes.aerolink.dev
    - aerotunnels.aerolink.dev
  verbs: [get, list, watch, create, patch]
{{- end }}

{{- define "aerolink.rules.operatorNamespace" -}}
- apiGroups: [apps]
  resources: [deployments]
  verbs: [list, watch, create, patch, update, delete]
- apiGroups: [apps]
  resources: [daemonsets]
  verbs: [list, watch, create, patch, delete]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [list, watch, create, patch, delete]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [aerolink-operator]
  verbs: [get, update]
- apiGroups: [""]
  resources: [serviceaccounts]
  verbs: [list, watch, create, patch, delete]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [roles, rolebindings]
  verbs: [list, watch, create, patch, delete]
- apiGroups: [""]
  resources: [secrets]
  verbs: [list, watch, create, patch, update, delete]
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [aerolink-link-keys]
  verbs: [get]
{{- end }}

{{- define "aerolink.rules.agent" -}}
- apiGroups: [aerolink.dev]
  resources: [aerolinks, aeroclients]
  verbs: [list, watch]
- apiGroups: [aerolink.dev]
  resources: [aeroclients, aeroclients/status, aeroclaims/status]
  verbs: [patch]
- apiGroups: [aerolink.dev]
  resources: [aeroclaims]
  verbs: [get, list, watch]
- apiGroups: [aerolink.dev]
  resources: [aeroleases]
  verbs: [list]
- apiGroups: [""]
  resources: [pods]
  verbs: [get, list, watch, patch, delete]
- apiGroups: [""]
  resources: [events]
  verbs: [list, create, patch]
{{- if .Values.cni.primary }}
- apiGroups: [""]
  resources: [services]
  verbs: [list, watch]
{{- end }}
{{- if and .Values.networkPolicy.enabled .Values.cni.primary }}
- apiGroups: [networking.k8s.io]
  resources: [networkpolicies]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [namespaces]
  verbs: [list, watch]
- apiGroups: [aerolink.dev]
  resources: [aeroleases]
  verbs: [watch]
{{- end }}
{{- end }}

{{- define "aerolink.rules.server" -}}
- apiGroups: [aerolink.dev]
  resources: [aerolinks, aeroprefixes]
  verbs: [list, watch]
- apiGroups: [aerolink.dev]
  resources: [aeroclients]
  verbs: [get, list, watch]
- apiGroups: [aerolink.dev]
  resources: [aeroleases]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [aerolink.dev]
  resources: [aeroclaims]
  verbs: [get, list, watch]
- apiGroups: [aerolink.dev]
  resources: [aeroclaims/status, aeroleases/status, aeroprefixes/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [pods, namespaces]
  verbs: [get]
- apiGroups: [networking.k8s.io]
  resources: [networkpolicies]
  verbs: [list, watch]
{{- end }}

{{- define "aerolink.rules.relay" -}}
- apiGroups: [aerolink.dev]
  resources: [aerolinks, aeropeers, aerotunnels]
  verbs: [list, watch]
- apiGroups: [aerolink.dev]
  resources: [aeropeers/status, aerotunnels/status]
  verbs: [patch]
- apiGroups: [aerolink.dev]
  resources: [aerodocuments]
  verbs: [list, watch, create, patch, delete]
{{- end }}

{{- include "aerolink.account" (dict "root" . "component" "operator"
  "clusterRules" (include "aerolink.rules.operator" .)
  "namespaceRules" (include "aerolink.rules.operatorNamespace" .)) }}
---
{{ include "aerolink.account" (dict "root" . "component" "agent"
  "clusterRules" (include "aerolink.rules.agent" .)) }}
---
{{- /* The WireGuard pods' account, which may do nothing. It owns their DaemonSets, so they go when it does. */}}
{{ include "aerolink.account" (dict "root" . "component" "wireguard") }}
{{- /*
The operator binds these two ClusterRoles to an account of each link's own. The shared accounts can read no
Secret. They keep the pods of release 0.1.0 working until an upgrade has replaced them.
*/}}
{{- range list "server" "relay" }}
---
{{ include "aerolink.account" (dict "root" $ "component" . "clusterRules" (include (print "aerolink.rules." .) $)) }}
{{- end }}
