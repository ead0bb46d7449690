{{- /*
What NOTES.txt says of the defaultLink values that the operator will not apply. These templates foretell
its three-way merge, which runs only after Helm has returned. Where `lookup` finds nothing, as in
`helm template`, they give nothing.
*/ -}}

{{- /* As JSON, what the API server stores when it is given a value. Takes (list value schema). */ -}}
{{- define "aerolink.withDefaults" -}}
{{- $schema := index . 1 | default dict }}
{{- $value := index . 0 }}
{{- if kindIs "invalid" $value }}{{ $value = $schema.default }}{{ end }}
{{- if kindIs "slice" $value }}
  {{- $items := list }}
  {{- range $value }}{{ $items = append $items (include "aerolink.withDefaults" (list . $schema.items)) }}{{ end }}
  {{- printf "[%s]" (join "," $items) }}
{{- else if kindIs "map" $value }}
  {{- $properties := $schema.properties | default dict }}
  {{- $fields := list }}
  {{- range keys $properties $value | uniq | sortAlpha }}
    {{- $field := include "aerolink.withDefaults" (list (index $value .) (index $properties .)) }}
    {{- if ne $field "null" }}{{ $fields = append $fields (printf "%s:%s" (toJson .) $field) }}{{ end }}
  {{- end }}
  {{- printf "{%s}" (join "," $fields) }}
{{- else }}
  {{- toJson $value }}
{{- end }}
{{- end }}

{{- /*
A line for each changed value that an edit holds back, or whose field is immutable. `applied` has the values
that were last applied, in which null stands for a field that someone else set.
*/ -}}
{{- define "aerolink.unappliedFields" -}}
{{- range $key := keys .applied .wanted | uniq | sortAlpha }}
  {{- $schema := index ($.schema.properties | default dict) $key | default dict }}
  {{- $old := index $.applied $key }}
  {{- $new := index $.wanted $key }}
  {{- $live := index $.live $key }}
  {{- $path := printf "%s.%s" $.path $key }}
  {{- $stored := include "aerolink.withDefaults" (list $live $schema) }}
  {{- $isChanged := and (ne (toJson $old) (toJson $new)) (ne $stored (include "aerolink.withDefaults" (list $new $schema))) }}
  {{- $isForeign := and (hasKey $.applied $key) (kindIs "invalid" $old) }}
  {{- if not $isChanged }}
  {{- else if and (kindIs "map" $live) (not $isForeign) }}
    {{- include "aerolink.unappliedFields" (dict "object" $.object "path" $path "schema" $schema
      "applied" ($old | default dict) "wanted" ($new | default dict) "live" $live) }}
  {{- else if or $isForeign (ne $stored (include "aerolink.withDefaults" (list $old $schema))) }}
  {{ $path }} will not be applied: that field of {{ $.object }} has been edited, to {{ $stored }}.
  {{- else if contains "self == oldSelf" (toString (index $schema "x-kubernetes-validations")) }}
  {{ $path }} will not be applied: that field of {{ $.object }} cannot be changed from {{ $stored }}.
  {{- end }}
{{- end }}
{{- end }}

{{- /* Takes the chart's root. */ -}}
{{- define "aerolink.unapplied" -}}
{{- $version := "aerolink.dev/v1alpha1" }}
{{- $link := dict }}
{{- if .Capabilities.APIVersions.Has (print $version "/AeroLink") }}{{ $link = lookup $version "AeroLink" "" "default" }}{{ end }}
{{- $record := dig "metadata" "annotations" "aerolink.dev/chart-values" "{}" $link | fromJson }}
{{- if kindIs "map" ($record).spec }}
  {{- $crd := .Files.Get "crds/aerolinks.yaml" | fromYaml }}
  {{- $schema := (first $crd.spec.versions).schema.openAPIV3Schema.properties.spec }}
  {{- $defaults := dig "status" "defaults" (dict "mtu" 1500 "encapsulation" "aero") $link }}
  {{- $_ := set $schema.properties.mtu "default" $defaults.mtu }}
  {{- $_ := set $schema.properties.encapsulation.properties.type "default" $defaults.encapsulation }}
  {{- include "aerolink.unappliedFields" (dict "object" "AeroLink default" "path" "defaultLink.spec" "schema" $schema
    "applied" $record.spec "wanted" (.Values.defaultLink.spec | default dict) "live" $link.spec) }}
  {{- range $family := list "ipv4" "ipv6" }}
    {{- $values := index $.Values.defaultLink $family }}
    {{- $applied := index $record $family | default dict }}
    {{- $prefix := lookup $version "AeroPrefix" "" (print "default-" $family) }}
    {{- if and $values.enabled $prefix $applied }}
      {{- include "aerolink.unappliedFields" (dict "object" (print "AeroPrefix default-" $family)
        "path" (print "defaultLink." $family) "schema" dict "live" $prefix.spec
        "applied" (omit $applied "cidr") "wanted" (omit $values "enabled" "cidr")) }}
      {{- if and $values.cidr (not (has $values.cidr (list $applied.cidr $prefix.spec.cidr))) }}
  defaultLink.{{ $family }}.cidr will not be applied while any pod has an address in {{ $prefix.spec.cidr }}.
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
