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
      {{- if ne (toString .Values.agent.mountBpfFs) "false" }}
      initContainers:
        - name: mount-bpf
          image: {{ include "aerolink.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [sh, -ec, "stat -f -c %T /sys/fs/bpf | grep -qx bpf_fs || mount -t bpf -o mode=0700 bpf /sys/fs/bpf"]
          terminationMessagePolicy: FallbackToLogsOnError
          resources: {{- toYaml .Values.agent.resources | nindent 12 }}
          securityContext:
            # Only a privileged container's mounts can reach the node.
            privileged: true
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: bpf, mountPath: /sys/fs/bpf, mountPropagation: Bidirectional}
      {{- end }}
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
            - name: AEROLINK_NET_SYSCTLS
              value: /host/sysctl/net
            - name: AEROLINK_NODE_PROC
              value: /host/proc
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
            readOnlyRootFilesystem: true
            {{- if .Values.agent.privileged }}
            privileged: true
            {{- else }}
            # docs/security.md says what each is for.
            capabilities: {drop: [ALL], add: [DAC_OVERRIDE, NET_ADMIN, NET_BIND_SERVICE, NET_RAW, SYS_ADMIN, SYS_PTRACE]}
            # The default profiles keep a container from the node's files and from other pods' namespaces.
            appArmorProfile: {type: Unconfined}
            seLinuxOptions: {type: spc_t}
            {{- end }}
          volumeMounts:
            - {name: bpf, mountPath: /sys/fs/bpf, mountPropagation: HostToContainer}
            - {name: sysctl, mountPath: /host/sysctl/net}
            - {name: tun, mountPath: /dev/net/tun}
            - {name: netns, mountPath: /var/run/netns, mountPropagation: HostToContainer}
            - {name: proc, mountPath: /host/proc, readOnly: true}
            - {name: run, mountPath: /run/aerolink}
            - {name: wireguard, mountPath: /var/run/wireguard}
            - {name: state, mountPath: /var/lib/aerolink}
            - {name: cni-bin, mountPath: /host/cni/bin}
            - {name: cni-conf, mountPath: /host/cni/net.d}
            - {name: xtables-lock, mountPath: /run/xtables.lock}
      volumes:
        - name: bpf
          hostPath: {path: /sys/fs/bpf, type: Directory}
        - name: sysctl
          hostPath: {path: /proc/sys/net, type: Directory}
        - name: tun
          hostPath: {path: /dev/net/tun, type: CharDevice}
        - name: netns
          hostPath: {path: /var/run/netns, type: DirectoryOrCreate}
        - name: proc
          hostPath: {path: /proc, type: Directory}
        - name: run
          hostPath: {path: /run/aerolink, type: DirectoryOrCreate}
        - name: wireguard
          hostPath: {path: /run/aerolink-wireguard, type: DirectoryOrCreate}
        - name: state
          hostPath: {path: /var/lib/aerolink, type: DirectoryOrCreate}
        {{- include "aerolink.cniVolumes" . | nindent 8 }}
        - name: xtables-lock
          hostPath: {path: /run/xtables.lock, type: FileOrCreate}
