# Written by `tieline deploy`. Changes here are lost when it runs again.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- area-1.yaml
- area-2.yaml
- area-3.yaml
- area-4.yaml
- area-5.yaml
- area-6.yaml
- collector.yaml
- simulator.yaml
- shared.yaml
patches:
- path: mounts/area-1.terms.yaml
- path: mounts/area-2.terms.yaml
- path: mounts/area-3.terms.yaml
- path: mounts/area-4.terms.yaml
- path: mounts/area-5.terms.yaml
- path: mounts/area-6.terms.yaml
generatorOptions:
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/managed-by: tieline
configMapGenerator:
- name: area-1
  files:
  - bundle.pb=mounts/area-1/bundle.pb
  - frames.pb=mounts/area-1/frames.pb
  - node.json=mounts/area-1/node.json
- name: area-2
  files:
  - bundle.pb=mounts/area-2/bundle.pb
  - frames.pb=mounts/area-2/frames.pb
  - node.json=mounts/area-2/node.json
- name: area-3
  files:
  - bundle.pb=mounts/area-3/bundle.pb
  - frames.pb=mounts/area-3/frames.pb
  - node.json=mounts/area-3/node.json
- name: area-4
  files:
  - bundle.pb=mounts/area-4/bundle.pb
  - frames.pb=mounts/area-4/frames.pb
  - node.json=mounts/area-4/node.json
- name: area-5
  files:
  - bundle.pb=mounts/area-5/bundle.pb
  - frames.pb=mounts/area-5/frames.pb
  - node.json=mounts/area-5/node.json
- name: area-6
  files:
  - bundle.pb=mounts/area-6/bundle.pb
  - frames.pb=mounts/area-6/frames.pb
  - node.json=mounts/area-6/node.json
- name: collector
  files:
  - area-1.bundle.pb=mounts/collector/area-1/bundle.pb
  - area-1.node.json=mounts/collector/area-1/node.json
  - area-2.bundle.pb=mounts/collector/area-2/bundle.pb
  - area-2.node.json=mounts/collector/area-2/node.json
  - area-3.bundle.pb=mounts/collector/area-3/bundle.pb
  - area-3.node.json=mounts/collector/area-3/node.json
  - area-4.bundle.pb=mounts/collector/area-4/bundle.pb
  - area-4.node.json=mounts/collector/area-4/node.json
  - area-5.bundle.pb=mounts/collector/area-5/bundle.pb
  - area-5.node.json=mounts/collector/area-5/node.json
  - area-6.bundle.pb=mounts/collector/area-6/bundle.pb
  - area-6.node.json=mounts/collector/area-6/node.json
- name: simulator
  files:
  - areas.csv=mounts/simulator/areas.csv
secretGenerator:
- name: area-1
  files:
  - secret.key=keys/area-1.key
- name: area-2
  files:
  - secret.key=keys/area-2.key
- name: area-3
  files:
  - secret.key=keys/area-3.key
- name: area-4
  files:
  - secret.key=keys/area-4.key
- name: area-5
  files:
  - secret.key=keys/area-5.key
- name: area-6
  files:
  - secret.key=keys/area-6.key
- name: collector
  files:
  - secret.key=keys/collector.key
