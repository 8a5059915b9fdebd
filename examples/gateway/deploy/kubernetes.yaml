# The gateway as a sidecar of an Execution API that listens only on the pod's loopback.
# It needs Kubernetes 1.30 or later, for the sleep action, and these objects:
#
#   ConfigMap execauth         jwks.json; also airflow.cfg, if Airflow has its own
#                              jwt_audience, jwt_issuer or base_url
#   ConfigMap execauth-policy  the policy's files
#   Secret execauth-seal       seal.key
#   Secret execauth-tls        tls.crt, tls.key, and the workers' authority as ca.crt
#   Secret airflow-settings    the variables that your API server has today
#
# With Airflow's Helm chart, use helm-values.yaml instead.
apiVersion: apps/v1
kind: Deployment
metadata: {name: execution-api}
spec:
  replicas: 2
  selector: {matchLabels: {app: execution-api}}
  template:
    metadata:
      labels: {app: execution-api}
      annotations: {kubectl.kubernetes.io/default-container: gateway}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 45
      containers:
        - name: airflow # Use your own image, and mount Airflow's private key as you do today.
          image: apache/airflow:3.3.2
          args: [api-server, --apps, execution, --host, 127.0.0.1, --port, "8082"]
          envFrom: [{secretRef: {name: airflow-settings}}]
          readinessProbe:
            exec: {command: [curl, -sf, "http://127.0.0.1:8082/execution/health"]}
          lifecycle: {preStop: {sleep: {seconds: 15}}} # Outlive the gateway.
        - name: gateway
          image: execauth-gateway # Built from the Dockerfile beside this file.
          args: # Add -report-only until the policy has been learnt.
            - -addr=:8443
            - -upstream=http://127.0.0.1:8082
            - -policy=/etc/policy
            - -seal-key=/etc/seal/seal.key
            - -tls-cert=/etc/tls/tls.crt
            - -tls-key=/etc/tls/tls.key
            - -client-ca=/etc/tls/ca.crt
            - -metrics-addr=:9081
            - -log-format=json
          env:
            - {name: AIRFLOW_HOME, value: /etc/execauth}
            - {name: AIRFLOW__API_AUTH__TRUSTED_JWKS_URL, value: /etc/execauth/jwks.json}
            - {name: GOMEMLIMIT, value: 450MiB} # Go collects garbage harder before the limit below is reached.
          ports: [{name: https, containerPort: 8443}, {name: metrics, containerPort: 9081}]
          livenessProbe: {httpGet: {path: /healthz, port: metrics}}
          readinessProbe: {httpGet: {path: /readyz, port: metrics}}
          lifecycle: {preStop: {sleep: {seconds: 5}}} # Serve until the Service has dropped this pod.
          resources: {requests: {cpu: 100m, memory: 128Mi}, limits: {memory: 512Mi}}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts: # Not subPath mounts, which Kubernetes never updates.
            - {name: settings, mountPath: /etc/execauth, readOnly: true}
            - {name: policy, mountPath: /etc/policy, readOnly: true}
            - {name: seal, mountPath: /etc/seal, readOnly: true}
            - {name: tls, mountPath: /etc/tls, readOnly: true}
      volumes:
        - {name: settings, configMap: {name: execauth}}
        - name: policy
          projected:
            sources: # A ConfigMap holds 1 MiB. List more here, whose files have other names.
              - configMap: {name: execauth-policy}
        - {name: seal, secret: {secretName: execauth-seal}}
        - {name: tls, secret: {secretName: execauth-tls}}
---
apiVersion: v1
kind: Service
metadata: {name: execution-api}
spec:
  selector: {app: execution-api}
  ports: [{name: https, port: 8443, targetPort: https}]
