# Values for Airflow's official Helm chart 1.22, under CeleryExecutor or KubernetesExecutor. They put
# the gateway in the API server's pod, close Airflow's own /execution/, and strip the workers.
# They need Kubernetes 1.30 or later. Keep a copy with your own values, and set the gateway's image in it.
#
#   tokentool keygen -type secret seal.key
#   kubectl create secret generic execauth-seal --from-file=seal.key
#   kubectl create configmap execauth-policy --from-file=policy.yaml
#   kubectl apply -f scheduler-role.yaml        (only under KubernetesExecutor)
#   helm upgrade --install airflow apache-airflow/airflow -f yours.yaml -f helm-values.yaml
#
# Helm replaces a list whole. If yours.yaml sets a list that this file sets too, join the two here.
#
# Then check a worker. Under KubernetesExecutor, take the pod of a running task, and "-c base".
#
#   kubectl cp tokentool airflow-worker-0:/tmp/tokentool -c worker
#   kubectl exec airflow-worker-0 -c worker -- /tmp/tokentool doctor -worker -strict \
#     -airflow-url http://airflow-api-server:8080
#
# Workers also get all that is in config, env, secret, extraEnv and extraEnvFrom. So give a secrets
# backend, and each AIRFLOW_CONN_*, only to the components below that get the database.
# Bring Dags by git-sync or in the image. With dags.persistence alone, tasks can write to them.
#
# Mutual TLS is a second step, for Airflow 3.2 or later. Take it while no task is running.
# Remove each "#tls " below, write https in execution_api_server_url, and make two Secrets, each with
# tls.crt, tls.key and ca.crt: execauth-tls, for the name airflow-api-server, and execauth-worker-tls.

config:
  core:
    execution_api_server_url: >-
      http://{{ include "airflow.fullname" . }}-api-server:8081
      {{- (urlParse ((.Values.config.api).base_url | default "")).path | trimSuffix "/" }}/execution/
  celery:
    # The default is the metadata database. If your broker is not Redis, name a Redis here.
    result_backend: $AIRFLOW__CELERY__BROKER_URL

# The chart would give these to every pod. Without them, KEDA cannot scale workers or triggerers
# by the database; use hpa. A Dag that used the connection airflow_db needs Airflow's REST API.
enableBuiltInSecretEnvVars:
  AIRFLOW__CORE__FERNET_KEY: false
  AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: false
  AIRFLOW_CONN_AIRFLOW_DB: false
  AIRFLOW__CELERY__RESULT_BACKEND: false

# Whoever may create a pod here can mount any Secret, the seal key too. So KubernetesPodOperator
# loses in_cluster. Make another namespace for its pods, with a service account that has rights only
# there. Put that account's kubeconfig in a connection, and grant it to the Dags that start pods.
allowPodLaunching: false
allowJobLaunching: false

workers:
  serviceAccount: {automountServiceAccountToken: false}
  waitForMigrations: {enabled: false} # It needs the database.
  #tls env:
  #tls   - {name: AIRFLOW__API__SSL_CERT, value: /etc/tls/ca.crt}
  #tls   - {name: AIRFLOW__API__CLIENT_SSL_CERT, value: /etc/tls/tls.crt}
  #tls   - {name: AIRFLOW__API__CLIENT_SSL_KEY, value: /etc/tls/tls.key}
  #tls extraVolumes: [{name: tls, secret: {secretName: execauth-worker-tls}}]
  #tls extraVolumeMounts: [{name: tls, mountPath: /etc/tls, readOnly: true}]

# The other components get the database and the Fernet key back. They read both from files,
# because the containers that wait for migrations take no variable from a Secret.
migrateDatabaseJob: &database
  env: &database-env
    - {name: AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_CMD, value: cat /etc/database/connection}
    - {name: AIRFLOW__CORE__FERNET_KEY_CMD, value: cat /etc/database/fernet-key}
  extraVolumeMounts: &database-mounts
    - {name: database, mountPath: /etc/database, readOnly: true}
  extraVolumes:
    - &database-volume
      name: database
      projected:
        sources:
          - secret: {name: '{{ include "airflow_metadata_secret" . }}'}
          - secret: {name: '{{ include "fernet_key_secret" . }}'}
createUserJob: *database
scheduler: &waits-for-database
  <<: *database
  waitForMigrations: {env: *database-env}
dagProcessor: *waits-for-database
triggerer: *waits-for-database
# With databaseCleanup, give its env AIRFLOW__DATABASE__SQL_ALCHEMY_CONN by a secretKeyRef.

apiServer:
  env: *database-env
  waitForMigrations: {env: *database-env}
  extraVolumeMounts: *database-mounts

  # The Execution API listens only on the pod's loopback. It shares the UI's container, so that
  # it has all your settings. That doubles the container's memory, and slows its start.
  args:
    - bash
    - -c
    - |
      trap : TERM
      airflow api-server --apps execution --host 127.0.0.1 --port 8082 &
      airflow api-server --apps core &
      wait -n # If either server ends, so does the container.
      status=$?
      kill $(jobs -p)
      wait
      exit $status
  startupProbe: {failureThreshold: 18}
  containerLifecycleHooks: {preStop: {sleep: {seconds: 15}}} # Outlive the gateway.

  extraContainers:
    - name: gateway
      image: execauth-gateway # Built from the Dockerfile beside this file.
      args:
        - -report-only # Remove this line to enforce, once the policy has been learnt.
        - -addr=:8081
        - -upstream=http://127.0.0.1:8082
        - -policy=/etc/policy
        - -seal-key=/etc/seal/seal.key
        - -metrics-addr=:9081
        - -log-format=json
        #tls - -tls-cert=/etc/tls/tls.crt
        #tls - -tls-key=/etc/tls/tls.key
        #tls - -client-ca=/etc/tls/ca.crt
      env: # Add any variable that changes Airflow's keys, audience, issuer or base_url.
        - {name: AIRFLOW_CONFIG, value: /etc/airflow/airflow.cfg}
        - name: AIRFLOW__API_AUTH__JWT_SECRET
          valueFrom: {secretKeyRef: {name: '{{ include "jwt_secret" . }}', key: jwt-secret}}
        - {name: GOMEMLIMIT, value: 450MiB}
      ports: [{name: gateway, containerPort: 8081}, {name: gateway-metrics, containerPort: 9081}]
      livenessProbe: {httpGet: {path: /healthz, port: gateway-metrics}}
      readinessProbe: {httpGet: {path: /readyz, port: gateway-metrics}}
      lifecycle: {preStop: {sleep: {seconds: 5}}} # Serve until the Service has dropped this pod.
      resources: {requests: {cpu: 100m, memory: 128Mi}, limits: {memory: 512Mi}}
      securityContext:
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: config, mountPath: /etc/airflow, readOnly: true} # The chart's airflow.cfg.
        - {name: policy, mountPath: /etc/policy, readOnly: true}
        - {name: seal, mountPath: /etc/seal, readOnly: true}
        #tls - {name: tls, mountPath: /etc/tls, readOnly: true}
  extraVolumes:
    - *database-volume
    - {name: seal, secret: {secretName: execauth-seal}}
    #tls - {name: tls, secret: {secretName: execauth-tls}}
    - name: policy
      projected:
        sources: # A ConfigMap holds 1 MiB. List more here, whose files have other names.
          - configMap: {name: execauth-policy}

  service: # Keep its type ClusterIP, or the gateway and its metrics are published with the UI.
    ports:
      - {name: api-server, port: "{{ .Values.ports.apiServer }}"}
      - {name: gateway, port: 8081}
      - {name: gateway-metrics, port: 9081}
  networkPolicy: # With networkPolicies, list the workers under "from".
    ingress:
      ports: [{port: "{{ .Values.ports.apiServer }}"}, {port: 8081}, {port: 9081}]

  podAnnotations: # Helm stops on a default that would undo all of the above.
    execauth/checked: |-
      executor and passwords
      {{- if contains "Local" .Values.executor }}
      {{- fail "execauth: the LocalExecutor runs tasks in the scheduler, beside the database and the signing key" }}
      {{- else if and .Values.postgresql.enabled (eq (toString .Values.postgresql.auth.postgresPassword) "postgres") }}
      {{- fail "execauth: any task can guess the password of the database; set postgresql.auth.postgresPassword and data.metadataConnection.pass, and change it in a database that exists" }}
      {{- else if and .Values.createUserJob.enabled (eq (toString (.Values.webserver.defaultUser | default .Values.createUserJob.defaultUser).password) "admin") }}
      {{- fail "execauth: any task can guess the password of the user admin; set createUserJob.defaultUser.password, and change it for a user that exists" }}
      {{- end }}
