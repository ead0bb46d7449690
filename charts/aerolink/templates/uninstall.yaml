{{- /* Runs once the operator and its rights are gone, so that nothing puts back what it removes. */ -}}

{{- define "aerolink.uninstallHook" -}}
helm.sh/hook: post-delete
helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}

{{- define "aerolink.rules.uninstall" -}}
- apiGroups: [aerolink.dev]
  resources: [aerolinks, aeroprefixes, aeroclients, aeroclaims]
  verbs: [list, patch]
- apiGroups: [apiextensions.k8s.io]
  resources: [customresourcedefinitions]
  resourceNames: [aerolinks.aerolink.dev]
  verbs: [patch]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [clusterrolebindings]
  resourceNames: [aerolink-servers, aerolink-relays]
  verbs: [delete]
{{- end }}

{{- define "aerolink.rules.uninstallNamespace" -}}
- apiGroups: [apps]
  resources: [daemonsets, deployments]
  verbs: [list, delete]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [list, delete]
- apiGroups: [""]
  resources: [secrets, serviceaccounts]
  verbs: [delete]
- apiGroups: [rbac.authorization.k8s.io]
  resources: [roles, rolebindings]
  verbs: [delete]
{{- end }}

{{- include "aerolink.account" (dict "root" . "component" "uninstall"
  "annotations" (include "aerolink.uninstallHook" .)
  "clusterRules" (include "aerolink.rules.uninstall" .)
  "namespaceRules" (include "aerolink.rules.uninstallNamespace" .)) }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: aerolink-uninstall
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "aerolink.labels" (list . "uninstall") | nindent 4 }}
  annotations:
    {{- include "aerolink.uninstallHook" . | nindent 4 }}
    helm.sh/hook-weight: "1"
spec:
  activeDeadlineSeconds: 120
  template:
    metadata:
      labels: {{- include "aerolink.labels" (list . "uninstall") | nindent 8 }}
    spec:
      serviceAccountName: aerolink-uninstall
      restartPolicy: OnFailure
      {{- include "aerolink.operatorPod" . | nindent 6 }}
      containers:
        - name: uninstall
          {{- include "aerolink.operatorContainer" . | nindent 10 }}
          env:
            {{- include "aerolink.env" . | nindent 12 }}
            - name: AEROLINK_UNINSTALL
              value: "true"
