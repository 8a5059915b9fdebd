# Under KubernetesExecutor, the scheduler starts a pod for each task. The chart would give that right
# to workers and triggerers too, so helm-values.yaml turns it off, and this file gives it to the scheduler alone.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: execauth-scheduler}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [create, delete, get, list, patch, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: execauth-scheduler}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: execauth-scheduler}
subjects:
  - {kind: ServiceAccount, name: airflow-scheduler} # The name under a Helm release called airflow.
