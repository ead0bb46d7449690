{{- $config := dict
  "httpPort" .Values.operator.httpPort
  "agentHttpPort" .Values.agent.httpPort
  "primaryNetwork" (ne (toString .Values.cni.primary) "false")
  "members" (dict
    "image" (include "aerolink.image" .)
    "imagePullPolicy" .Values.image.pullPolicy
    "imagePullSecrets" .Values.imagePullSecrets
    "priorityClassName" .Values.members.priorityClassName
    "env" (include "aerolink.sharedEnv" . | fromYamlArray)) }}
{{- if .Values.defaultLink.enabled }}
  {{- $defaults := dict "link" (.Values.defaultLink.spec | default dict) }}
  {{- range $family, $values := pick .Values.defaultLink "ipv4" "ipv6" }}
    {{- if $values.enabled }}{{ $_ := set $defaults $family (omit $values "enabled") }}{{ end }}
  {{- end }}
  {{- $_ := set $config "defaults" $defaults }}
{{- end }}
{{- if (.Values.multiClusterServices).enabled }}
  {{- $_ := set $config "multiClusterServices" (pick .Values.multiClusterServices "link") }}
{{- end }}
{{- if eq (int .Values.operator.httpPort) (int .Values.agent.httpPort) }}
  {{- fail "operator.httpPort and agent.httpPort must differ: both are ports of the node" }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: aerolink-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "aerolink.labels" (list . "operator") | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  revisionHistoryLimit: 2
  selector:
    matchLabels: {{- include "aerolink.selector" "operator" | nindent 6 }}
  strategy:
    type: RollingUpdate
    # On a single node, the new pod cannot start until the old one frees its port.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  template:
    metadata:
      labels: {{- include "aerolink.labels" (list . "operator") | nindent 8 }}
    spec:
      serviceAccountName: aerolink-operator
      {{- include "aerolink.operatorPod" . | nindent 6 }}
      containers:
        - name: operator
          {{- include "aerolink.operatorContainer" . | nindent 10 }}
          env:
            {{- include "aerolink.env" . | nindent 12 }}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: AEROLINK_RUN_DIR
              value: /dev/shm
            - name: AEROLINK_CONFIG
              value: {{ toJson $config | quote }}
          ports:
            - name: monitoring
              containerPort: {{ .Values.operator.httpPort }}
              hostPort: {{ .Values.operator.httpPort }}
          {{- include "aerolink.probes" . | nindent 10 }}
