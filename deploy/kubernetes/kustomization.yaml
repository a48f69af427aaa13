# One copy of this folder for each site, with its network file beside site.toml. See docs/how-to/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: pumphouse-hilltown
resources: [deployment.yaml, service.yaml, policies.yaml]
images:
  - name: pumphouse
    newName: registry.example/pumphouse
    newTag: 0.1.0
# The map's name follows its content, so a change to either file rolls the pods.
configMapGenerator:
  - name: site
    files: [site.toml, hilltown.inp]
