{{- /* All agents share one service account. The node in an agent's token says which of them is asking. */ -}}
{{- $name := "aerolink-agent-own-node" -}}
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
        resources: [aeroclients, aeroclients/status]
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [UPDATE, DELETE]
        resources: [pods]
  matchConditions:
    - name: from-an-agent
      expression: request.userInfo.username == {{ printf "system:serviceaccount:%s:aerolink-agent" .Release.Namespace | quote }}
  variables:
    - name: node
      expression: request.userInfo.?extra[?"authentication.kubernetes.io/node-name"][?0].orValue("")
    - name: isPod
      expression: request.resource.resource == "pods"
    - name: owner
      expression: 'variables.isPod ? oldObject.spec.?nodeName.orValue("") : oldObject.spec.?node.orValue("")'
    - name: annotations
      expression: "[object, oldObject].map(it, it.metadata.?annotations.orValue({}))"
    - name: openFields
      expression: 'variables.isPod ? ["activeDeadlineSeconds"] : ["publicKey", "nextPublicKey", "keyGeneration"]'
  validations:
    - expression: variables.node != ""
      message: an agent's token must be bound to a pod on a node
      reason: Forbidden
    - expression: variables.owner == variables.node
      messageExpression: '"the agent on node " + variables.node + " may change only what belongs to that node"'
      reason: Forbidden
    - expression: >-
        request.operation == "DELETE" || object.spec == oldObject.spec ||
        [[object.spec, oldObject.spec], [oldObject.spec, object.spec]].all(pair, pair[0].all(field,
          field in variables.openFields ||
          (field in pair[1] && pair[0][field] == pair[1][field])))
      message: of a spec, an agent may change only its AeroClient's keys and a pod's deadline
      reason: Forbidden
    - expression: >-
        request.operation == "DELETE" ||
        object.metadata.?labels == oldObject.metadata.?labels &&
        object.metadata.?finalizers == oldObject.metadata.?finalizers &&
        object.metadata.?ownerReferences == oldObject.metadata.?ownerReferences &&
        variables.annotations.all(side, side.all(key, key == "aerolink.dev/prefixes" ||
          variables.annotations[0][?key] == variables.annotations[1][?key]))
      message: of metadata, an agent may change only the annotation aerolink.dev/prefixes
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
