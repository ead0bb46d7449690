{{/* A cluster has one Aerolink, so names do not depend on the release's. */}}

{{- define "aerolink.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Takes a component's name. */}}
{{- define "aerolink.selector" -}}
app.kubernetes.io/name: aerolink
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Takes a list: the root context, and a component's name. */}}
{{- define "aerolink.labels" -}}
{{- $root := first . -}}
{{ include "aerolink.selector" (last .) }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{/* What every role gets, the Servers and Relays too. */}}
{{- define "aerolink.sharedEnv" -}}
- name: AEROLINK_LOG_LEVEL
  value: {{ .Values.logLevel }}
{{- if .Values.apiServer.host }}
- name: KUBERNETES_SERVICE_HOST
  value: {{ .Values.apiServer.host | quote }}
- name: KUBERNETES_SERVICE_PORT
  value: {{ .Values.apiServer.port | quote }}
{{- end }}
{{- end }}

{{- define "aerolink.env" -}}
- name: NODE_NAME
  valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
- name: POD_NAMESPACE
  valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
{{ include "aerolink.sharedEnv" . }}
{{- end }}

{{/* These pods make the pod network, so they can use neither it nor cluster DNS. */}}
{{- define "aerolink.hostPod" -}}
hostNetwork: true
dnsPolicy: Default
enableServiceLinks: false
{{- with .Values.imagePullSecrets }}
imagePullSecrets: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Takes a component's values. */}}
{{- define "aerolink.nodeSelector" -}}
nodeSelector: {{- merge (dict "kubernetes.io/os" "linux") (.nodeSelector | default dict) | toYaml | nindent 2 }}
{{- end }}

{{/* The pod of the operator, and of the clean-up after an uninstall. */}}
{{- define "aerolink.operatorPod" -}}
{{ include "aerolink.hostPod" . }}
{{ include "aerolink.nodeSelector" .Values.operator }}
# The operator can read every link's keys.
affinity:
  nodeAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        preference:
          matchExpressions: [{key: node-role.kubernetes.io/control-plane, operator: Exists}]
priorityClassName: {{ .Values.operator.priorityClassName | quote }}
tolerations:
  - {key: node.kubernetes.io/not-ready, operator: Exists}
  - {key: node.kubernetes.io/network-unavailable, operator: Exists}
  - {key: node.cloudprovider.kubernetes.io/uninitialized, operator: Exists}
  - {key: node-role.kubernetes.io/control-plane, operator: Exists}
  - {key: CriticalAddonsOnly, operator: Exists}
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 30}
  {{- with .Values.operator.tolerations }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "aerolink.operatorContainer" -}}
image: {{ include "aerolink.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
command: [aerolink, operator]
terminationMessagePolicy: FallbackToLogsOnError
resources: {{- toYaml .Values.operator.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "aerolink.probes" -}}
startupProbe:
  httpGet: {path: /healthz, port: monitoring}
  periodSeconds: 1
  timeoutSeconds: 5
  failureThreshold: 600
livenessProbe:
  httpGet: {path: /healthz, port: monitoring}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: monitoring}
  periodSeconds: 2
  timeoutSeconds: 5
{{- end }}

{{/*
A component's service account, with its roles and their bindings. Takes a dict: root, component,
clusterRules, and optionally namespaceRules and annotations. The last three are YAML text.
*/}}
{{- define "aerolink.account" -}}
{{- $name := printf "aerolink-%s" .component -}}
{{- $namespace := .root.Release.Namespace -}}
{{- $labels := include "aerolink.labels" (list .root .component) | fromYaml -}}
{{- $metadata := dict "name" $name "labels" $labels -}}
{{- with .annotations }}{{ $_ := set $metadata "annotations" (fromYaml .) }}{{ end -}}
{{- $namespaced := merge (dict "namespace" $namespace) $metadata -}}
apiVersion: v1
kind: ServiceAccount
metadata: {{- toYaml $namespaced | nindent 2 }}
{{- range $kind, $rules := dict "ClusterRole" .clusterRules "Role" .namespaceRules }}
{{- if $rules }}
{{- $scoped := ternary $namespaced $metadata (eq $kind "Role") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{- toYaml $scoped | nindent 2 }}
rules: {{- $rules | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{- toYaml $scoped | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $namespace | quote }}}
{{- end }}
{{- end }}
{{- end }}
