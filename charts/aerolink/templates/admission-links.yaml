{{- /* RBAC cannot select objects by a field. The name of a Server's or Relay's service account ends in its link's. */ -}}
{{- $name := "aerolink-own-link" -}}
{{- $accounts := list -}}
{{- range list "server" "relay" }}
  {{- $accounts = append $accounts (printf "system:serviceaccount:%s:aerolink-%s-" $.Release.Namespace .) }}
{{- end -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "aerolink.labels" (list . "operator") | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [aerolink.dev]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE, DELETE]
        resources: [aeroleases, aeroleases/status, aerodocuments, aeroclaims/status, aeroprefixes/status, aeropeers/status, aerotunnels/status]
  matchConditions:
    - name: from-a-server-or-relay
      expression: >-
        {{ toJson $accounts }}.exists(start, request.userInfo.username.startsWith(start))
  validations:
    - expression: >-
        [object, oldObject].all(it, it == null ||
          {{ toJson $accounts }}.exists(start, request.userInfo.username == start + it.spec.link))
      message: a Server or Relay may change only what belongs to its own link
      reason: Forbidden
    - expression: >-
        request.resource.resource != "aeroprefixes" || object.?status.?conditions == oldObject.?status.?conditions
      message: only the operator may change an AeroPrefix's conditions
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "aerolink.labels" (list . "operator") | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
