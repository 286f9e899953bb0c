{{- $policy := deepCopy .Values.policy }}
{{- if .Values.policyFile }}
{{- $policy = fromYaml .Values.policyFile }}
{{- if hasKey $policy "Error" }}{{ fail "policyFile is not a YAML map" }}{{ end }}
{{- end }}
{{- $listen := merge (default dict $policy.listen) (dict "drain" "10s") }}
{{- $host := ternary "0.0.0.0" "127.0.0.1" (empty .Values.proxy.kind) }}
{{- range $name, $port := dict "grpc" 9191 "http" 9192 "public" 9194 }}
{{- $_ := set $listen $name (printf "%s:%d" $host $port) }}
{{- end }}
{{- $_ := set $listen "admin" "0.0.0.0:9193" }}
{{- if not (or .Values.proxy.kind $listen.insecure_open $listen.proxy_key) }}
{{- $_ := set $listen "proxy_key" "${PROXY_KEY}" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
{{ include "electric-authz.metadata" . }}
data:  # pods reload the file in place, with no restart
  electric-authz.yaml: {{ set $policy "listen" $listen | toYaml | toYaml | indent 2 | trim }}
