{{- /* The operator's further rights for Services across clusters, which reach into every namespace. */ -}}
{{- if (.Values.multiClusterServices).enabled }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: aerolink-services
  labels: {{- include "aerolink.labels" (list . "operator") | nindent 4 }}
rules:
  - apiGroups: [multicluster.x-k8s.io]
    resources: [serviceexports]
    verbs: [list, watch]
  - apiGroups: [multicluster.x-k8s.io]
    resources: [serviceimports]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [multicluster.x-k8s.io]
    resources: [serviceexports/status, serviceimports/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
  - apiGroups: [aerolink.dev]
    resources: [aerodocuments]
    verbs: [update]
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [serviceexports.multicluster.x-k8s.io, serviceimports.multicluster.x-k8s.io]
    verbs: [get, list, watch, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: aerolink-services
  labels: {{- include "aerolink.labels" (list . "operator") | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: aerolink-services}
subjects:
  - {kind: ServiceAccount, name: aerolink-operator, namespace: {{ .Release.Namespace | quote }}}
{{- with .Values.multiClusterServices.dnsServiceAccount }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: aerolink-services-dns
  labels: {{- include "aerolink.labels" (list $ "operator") | nindent 4 }}
rules:
  - apiGroups: [multicluster.x-k8s.io]
    resources: [serviceimports]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: aerolink-services-dns
  labels: {{- include "aerolink.labels" (list $ "operator") | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: aerolink-services-dns}
subjects:
  - {kind: ServiceAccount, name: {{ . | quote }}, namespace: kube-system}
{{- end }}
{{- end }}
