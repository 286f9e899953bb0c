{{- define "electric-authz.name" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{- define "electric-authz.labels" -}}
{app.kubernetes.io/name: {{ .Chart.Name }}, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
{{- end }}

{{- define "electric-authz.metadata" -}}
metadata:
  name: {{ include "electric-authz.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ include "electric-authz.labels" . }}
{{- end }}

{{- /* The policy's bytes, as base64. Text is never printed anew, as that can change its meaning. */}}
{{- define "electric-authz.policy" -}}
{{- $remedy := "Use --set-file policyFile=electric-authz.yaml, or write its text under `policy: |`." -}}
{{- if and .Values.policy (not (kindIs "string" .Values.policy)) -}}
{{- fail (print "policy is a map, from which Helm drops the ! of `when: ! claims.banned`. " $remedy) -}}
{{- else if and .Values.policy .Values.policyFile -}}
{{- fail "policy and policyFile are both set; keep one" -}}
{{- end -}}
{{- default .Values.policy .Values.policyFile | default "" | required (print "There is no policy. " $remedy) | b64enc -}}
{{- end }}

{{- /* An included file's key in the ConfigMap, which can hold no slash. */}}
{{- define "electric-authz.key" -}}
{{- printf "%s-%s" (sha256sum . | trunc 8) (base .) -}}
{{- end }}

{{- /* ELECTRIC_AUTHZ_LISTEN. The policy is read only to see what it leaves to the chart. */}}
{{- define "electric-authz.listen" -}}
{{- $policy := include "electric-authz.policy" . | b64dec | fromYaml -}}
{{- if hasKey $policy "Error" -}}
{{- fail "the policy is not a YAML map; `electric-authz check -c FILE` says where" -}}
{{- end -}}
{{- $own := default dict $policy.listen -}}
{{- if not (kindIs "map" $own) }}{{ fail "the policy's listen must be a map" }}{{ end -}}
{{- $anywhere := include "electric-authz.anywhere" . -}}
{{- $listen := dict "admin" (printf "%s:9193" $anywhere) -}}
{{- $host := ternary $anywhere "127.0.0.1" (empty .Values.proxy.kind) -}}
{{- range $name, $port := dict "grpc" 9191 "http" 9192 "public" 9194 -}}
{{- $_ := set $listen $name (printf "%s:%d" $host $port) -}}
{{- end -}}
{{- if not (hasKey $own "drain") }}{{ $_ := set $listen "drain" "10s" }}{{ end -}}
{{- if not (or .Values.proxy.kind $own.insecure_open $own.proxy_key) -}}
{{- $_ := set $listen "proxy_key" "${PROXY_KEY}" -}}
{{- end -}}
{{- toJson $listen -}}
{{- end }}

{{- define "electric-authz.anywhere" -}}
{{- if .Values.ipv6 }}[::]{{ else }}0.0.0.0{{ end -}}
{{- end }}

{{- /* An open poll takes about 45 kB in Envoy, 80 kB in Caddy, and 150 kB in Varnish. The limit
leaves as much again, and room for all the requests that Varnish may share. */}}
{{- define "electric-authz.resources" -}}
{{- $each := get (dict "envoy" 45 "envoy-http" 45 "caddy" 80) .Values.proxy.kind | default 0 -}}
{{- $cache := ternary 0 (int .Values.proxy.cacheMiB) (empty .Values.proxy.cache) -}}
{{- if $cache }}{{ $each = add $each 150 }}{{ end -}}
{{- $polls := div (mul $each (default 5000 .Values.proxy.openPolls)) 1024 -}}
{{- $request := add (mul 256 .Values.workers) $polls $cache -}}
{{- $given := deepCopy (default dict .Values.resources) -}}
{{- $limits := default dict $given.limits -}}
{{- $requests := default dict $given.requests -}}
{{- /* A memory that is given, even as null, stands. The other is then not worked out, as it might not fit. */ -}}
{{- $hasLimit := or (hasKey $limits "memory") (and (hasKey $given "limits") (kindIs "invalid" $given.limits)) -}}
{{- if not (or $hasLimit $requests.memory) -}}
{{- $_ := set $limits "memory" (printf "%dMi" (add $request 256 $polls (mul 4 $cache))) -}}
{{- end -}}
{{- if not (hasKey $requests "memory") -}}
{{- $_ := set $requests "memory" (ternary (printf "%dMi" $request) "256Mi" (empty $hasLimit)) -}}
{{- end -}}
{{- $_ := set $given "limits" (ternary (omit $limits "memory") $limits (empty $limits.memory)) -}}
{{- $_ := set $given "requests" (ternary (omit $requests "memory") $requests (empty $requests.memory)) -}}
{{- toJson $given -}}
{{- end }}
