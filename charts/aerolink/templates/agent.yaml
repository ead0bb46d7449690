apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: aerolink-agent
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "aerolink.labels" (list . "agent") | nindent 4 }}
spec:
  revisionHistoryLimit: 2
  selector:
    matchLabels: {{- include "aerolink.selector" "agent" | nindent 6 }}
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 10%}
  template:
    metadata:
      labels: {{- include "aerolink.labels" (list . "agent") | nindent 8 }}
    spec:
      serviceAccountName: aerolink-agent
      {{- include "aerolink.hostPod" . | nindent 6 }}
      {{- include "aerolink.nodeSelector" .Values.agent | nindent 6 }}
      priorityClassName: {{ .Values.agent.priorityClassName | quote }}
      tolerations: {{- toYaml .Values.agent.tolerations | nindent 8 }}
      terminationGracePeriodSeconds: 10
      containers:
        - name: agent
          image: {{ include "aerolink.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [aerolink, agent]
          terminationMessagePolicy: FallbackToLogsOnError
          env:
            {{- include "aerolink.env" . | nindent 12 }}
            - name: AEROLINK_HTTP_PORT
              value: {{ .Values.agent.httpPort | quote }}
            - name: AEROLINK_PRIMARY
              value: {{ .Values.cni.primary | quote }}
            - name: AEROLINK_NETWORK_POLICY
              value: {{ .Values.networkPolicy.enabled | quote }}
            - name: AEROLINK_CHAINED_PLUGINS
              {{- /* The kubelet would expand $(NAME), and takes $$ for $. */}}
              value: {{ toJson .Values.cni.chainedPlugins | replace "$" "$$" | quote }}
          ports:
            - name: monitoring
              containerPort: {{ .Values.agent.httpPort }}
              hostPort: {{ .Values.agent.httpPort }}
          {{- include "aerolink.probes" . | nindent 10 }}
          resources: {{- toYaml .Values.agent.resources | nindent 12 }}
          securityContext:
            # Only a privileged container may mount the BPF file system for the node, or set its sysctls.
            privileged: true
          volumeMounts:
            - {name: bpf, mountPath: /sys/fs/bpf, mountPropagation: Bidirectional}
            - {name: netns, mountPath: /var/run/netns, mountPropagation: HostToContainer}
            - {name: run, mountPath: /run/aerolink}
            - {name: state, mountPath: /var/lib/aerolink}
            - {name: cni-bin, mountPath: /host/cni/bin}
            - {name: cni-conf, mountPath: /host/cni/net.d}
            - {name: xtables-lock, mountPath: /run/xtables.lock}
      volumes:
        - name: bpf
          hostPath: {path: /sys/fs/bpf, type: Directory}
        - name: netns
          hostPath: {path: /var/run/netns, type: DirectoryOrCreate}
        - name: run
          hostPath: {path: /run/aerolink, type: DirectoryOrCreate}
        - name: state
          hostPath: {path: /var/lib/aerolink, type: DirectoryOrCreate}
        - name: cni-bin
          hostPath: {path: {{ .Values.agent.cniBinDir | quote }}, type: DirectoryOrCreate}
        - name: cni-conf
          hostPath: {path: {{ .Values.agent.cniConfDir | quote }}, type: DirectoryOrCreate}
        - name: xtables-lock
          hostPath: {path: /run/xtables.lock, type: FileOrCreate}
