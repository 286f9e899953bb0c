apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: electric
resources: [workload.yaml, network-policy.yaml]
configMapGenerator:
  - name: electric-authz
    files: [electric-authz.yaml]
    options:
      disableNameSuffixHash: true  # pods reload the file in place, with no restart
images:
  - name: electric-authz
    newName: registry.example.com/electric-authz  # build the Dockerfile and push it
    newTag: 0.2.0
