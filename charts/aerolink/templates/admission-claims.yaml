{{- /* Agents pass a moving workload's connections through its AeroClaim. Only the node that has the claim may list any. */ -}}
{{- $name := "aerolink-agent-claim-flows" -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "aerolink.labels" (list . "agent") | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [aerolink.dev]
        apiVersions: ["*"]
        operations: [UPDATE]
        resources: [aeroclaims/status]
  matchConditions:
    - name: from-an-agent
      expression: request.userInfo.username == {{ printf "system:serviceaccount:%s:aerolink-agent" .Release.Namespace | quote }}
  variables:
    - name: node
      expression: request.userInfo.?extra[?"authentication.kubernetes.io/node-name"][?0].orValue("")
    - name: statuses
      expression: "[object, oldObject].map(it, it.?status.orValue({}))"
    - name: answers
      expression: object.?status.?handover.?flows.hasValue()
  validations:
    - expression: >-
        variables.statuses.all(side, side.all(field, field == "handover" ||
          variables.statuses[0][?field] == variables.statuses[1][?field]))
      message: of an AeroClaim, an agent may change only status.handover
      reason: Forbidden
    - expression: >-
        variables.answers ||
        object.?status.?handover.?node.or(oldObject.?status.?handover.?node) == optional.of(variables.node)
      message: an agent may make or withdraw only its own node's request for a claim's connections
      reason: Forbidden
    - expression: >-
        !variables.answers || (oldObject.?status.?holder.?node == optional.of(variables.node) &&
          ["node", "pod"].all(field, object.status.handover[?field] == oldObject.status.?handover[?field]))
      message: only the node that has an AeroClaim may list its connections, and only when asked
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "aerolink.labels" (list . "agent") | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
