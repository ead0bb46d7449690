{{- if lookup "apps/v1" "DaemonSet" .Release.Namespace "aerolink-agent" }}
  {{- fail "Aerolink is still installed, and this chart would cut its pods off; run `helm uninstall` for it first" }}
{{- end -}}
{{- $labels := dict "app.kubernetes.io/name" .Chart.Name -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: aerolink-cleanup
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  selector:
    matchLabels: {{- toYaml $labels | nindent 6 }}
  # `helm install --wait` allows for this many pods that are not ready, and must wait for all.
  updateStrategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {{- toYaml $labels | nindent 8 }}
    spec:
      hostNetwork: true
      dnsPolicy: Default
      enableServiceLinks: false
      automountServiceAccountToken: false
      imagePullSecrets: {{- toYaml .Values.imagePullSecrets | nindent 8 }}
      nodeSelector: {{- merge (dict "kubernetes.io/os" "linux") (.Values.agent.nodeSelector | default dict) | toYaml | nindent 8 }}
      priorityClassName: {{ .Values.agent.priorityClassName | quote }}
      tolerations: {{- toYaml .Values.agent.tolerations | nindent 8 }}
      containers:
        - name: cleanup
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion | toString) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [aerolink, cleanup]
          terminationMessagePolicy: FallbackToLogsOnError
          env:
            - name: AEROLINK_HTTP_PORT
              value: {{ .Values.agent.httpPort | quote }}
          ports:
            - name: monitoring
              containerPort: {{ .Values.agent.httpPort }}
              hostPort: {{ .Values.agent.httpPort }}
          readinessProbe:
            httpGet: {path: /readyz, port: monitoring}
            periodSeconds: 1
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [DAC_OVERRIDE, NET_ADMIN, NET_RAW]}
            # The default profile keeps a container from the node's files.
            seLinuxOptions: {type: spc_t}
            appArmorProfile: {type: Unconfined}
          volumeMounts:
            - {name: bpf, mountPath: /sys/fs/bpf}
            - {name: run, mountPath: /run/aerolink}
            - {name: wireguard, mountPath: /var/run/wireguard}
            - {name: state, mountPath: /var/lib/aerolink}
            - {name: cni-bin, mountPath: /host/cni/bin}
            - {name: cni-conf, mountPath: /host/cni/net.d}
            - {name: dbus, mountPath: /run/dbus, readOnly: true}
            - {name: xtables-lock, mountPath: /run/xtables.lock}
      volumes:
        - name: bpf
          hostPath: {path: /sys/fs/bpf, type: Directory}
        - name: run
          hostPath: {path: /run/aerolink, type: DirectoryOrCreate}
        - name: wireguard
          hostPath: {path: /run/aerolink-wireguard, type: DirectoryOrCreate}
        - name: state
          hostPath: {path: /var/lib/aerolink, type: DirectoryOrCreate}
        {{- include "aerolink.cniVolumes" . | nindent 8 }}
        # firewalld takes its changes over D-Bus.
        - name: dbus
          hostPath: {path: /run/dbus, type: DirectoryOrCreate}
        - name: xtables-lock
          hostPath: {path: /run/xtables.lock, type: FileOrCreate}
