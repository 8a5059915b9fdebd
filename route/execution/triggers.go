package execution

// A triggerRow is some trigger classes of one module, and what their arguments reach.
type triggerRow struct {
	module  string
	reach   triggerReach
	classes string // separated by white space
}

const (
	providers = "airflow.providers."
	standard  = providers + "standard.triggers."
	amazon    = providers + "amazon.aws.triggers."
	google    = providers + "google.cloud.triggers."
	azure     = providers + "microsoft.azure.triggers."
)

// These say how a trigger can reach more than its arguments show.
const (
	callsCode    = "calls granted code with arguments of the task's choice"
	usesFiles    = "uses the triggerer's files"
	opensSchemas = "opens the URLs and files that its parameters' schemas name"
	usesIdentity = "uses the triggerer's own identity"
	impersonates = "can act as another service account"
	kubeconfig   = "can use the triggerer's identity in its cluster, or a kubeconfig that runs a program"
)

var (
	// AWS takes null for the triggerer's own identity, as it does a connection that does not exist. Both need the default's grant.
	awsConnection        = connection("aws_conn_id", "aws_default")
	gcpConnection        = connection("gcp_conn_id", "google_cloud_default")
	httpConnection       = connection("http_conn_id", "http_default")
	kafkaConnection      = connection("kafka_config_id", "kafka_default")
	kubernetesConnection = connection("kubernetes_conn_id", "kubernetes_default")
	sftpConnection       = connection("sftp_conn_id", "sftp_default")
	httpAuthentication   = code("auth_type", "aiohttp.helpers.BasicAuth")

	aws = needing(awsConnection)
	gcp = needing(gcpConnection).also(impersonates)
)

// triggers has every trigger of Airflow itself, and of the providers in internal/e2e/interop/requirements/triggers.txt.
// A connection is its argument's name and its default, which is "" if it has none.
var triggers = []triggerRow{
	{"airflow.triggers.testing", needing(), "FailureTrigger SuccessTrigger"},
	{"airflow.triggers.callback", needing(code("callback_path", "")).also(callsCode), "CallbackTrigger"},

	{standard + "temporal", needing(), "DateTimeTrigger TimeDeltaTrigger"},
	{standard + "external_task", needing(dag("dag_id")), "DagStateTrigger"},
	{standard + "external_task", needing(dag("external_dag_id")), "WorkflowTrigger"},
	{standard + "hitl", needing(ownTaskID("ti_id")).also(opensSchemas), "HITLTrigger"},
	{standard + "file", needing().also(usesFiles), "DirectoryFileDeleteTrigger FileDeleteTrigger FileTrigger"},

	{providers + "common.sql.triggers.sql", needing(connection("conn_id", "")), "SQLExecuteQueryTrigger SqlSensorTrigger"},
	{providers + "http.triggers.http", needing(httpConnection), "HttpSensorTrigger"},
	{providers + "http.triggers.http", needing(httpConnection, httpAuthentication), "HttpTrigger"},
	{providers + "http.triggers.http", needing(httpConnection, httpAuthentication, code("response_check_path", "")), "HttpEventTrigger"},
	{providers + "sftp.triggers.sftp", needing(sftpConnection), "BaseSFTPTrigger SFTPTrigger"},
	{providers + "sftp.triggers.sftp", needing(sftpConnection).also(usesFiles), "SFTPTransferTrigger"},
	{providers + "apache.kafka.triggers.await_message", needing(kafkaConnection, code("apply_function", "")).also(callsCode), "AwaitMessageTrigger"},
	{providers + "apache.kafka.triggers.msg_queue", needing(kafkaConnection, code("apply_function", "")).also(callsCode), "KafkaMessageQueueTrigger"},
	{providers + "apache.kafka.triggers.shared_stream", needing(kafkaConnection), "KafkaSharedStreamTrigger"},
	{providers + "databricks.triggers.databricks", needing(connection("databricks_conn_id", "")), `
		DatabricksExecutionTrigger DatabricksSQLStatementExecutionTrigger DatabricksWarehouseStateTrigger`},
	{providers + "dbt.cloud.triggers.dbt", needing(connection("conn_id", "")), "DbtCloudRunJobTrigger"},
	{providers + "snowflake.triggers.snowflake_trigger", needing(connection("snowflake_conn_id", "")), "SnowflakeSqlApiTrigger"},
	{providers + "snowflake.triggers.snowpark_containers", needing(connection("snowflake_conn_id", "")), "SnowparkContainerJobTrigger"},

	{providers + "cncf.kubernetes.triggers.job", needing(kubernetesConnection).also(kubeconfig), "KubernetesJobTrigger"},
	{providers + "cncf.kubernetes.triggers.kueue", needing(kubernetesConnection).also(kubeconfig), "KubernetesKueueJobTrigger"},
	{providers + "cncf.kubernetes.triggers.pod", needing(kubernetesConnection).also(kubeconfig), "KubernetesPodTrigger"},
	{amazon + "eks", needing(awsConnection, kubernetesConnection).also(kubeconfig), "EksPodTrigger"},
	{google + "kubernetes_engine", needing(gcpConnection, kubernetesConnection).also(kubeconfig), "GKEStartPodTrigger"},

	{amazon + "athena", aws, "AthenaTrigger"},
	{amazon + "base", aws, "AwsBaseWaiterTrigger"},
	{amazon + "batch", aws, "BatchCreateComputeEnvironmentTrigger BatchJobTrigger"},
	{amazon + "bedrock", aws, `
		BedrockAgentRuntimeDeletedTrigger BedrockAgentRuntimeReadyTrigger BedrockBaseBatchInferenceTrigger
		BedrockBatchInferenceCompletedTrigger BedrockBatchInferenceScheduledTrigger BedrockCustomizeModelCompletedTrigger
		BedrockIngestionJobTrigger BedrockKnowledgeBaseActiveTrigger BedrockProvisionModelThroughputCompletedTrigger`},
	{amazon + "comprehend", aws, `
		ComprehendCreateDocumentClassifierCompletedTrigger ComprehendPiiEntitiesDetectionJobCompletedTrigger`},
	{amazon + "dms", aws, `
		DmsReplicationCompleteTrigger DmsReplicationConfigDeletedTrigger DmsReplicationDeprovisionedTrigger
		DmsReplicationStoppedTrigger DmsReplicationTerminalStatusTrigger DmsTableReloadCompleteTrigger
		DmsTaskModifyCompleteTrigger`},
	{amazon + "dynamodb", aws, "DynamoDBValueSensorTrigger"},
	{amazon + "ec2", aws, "EC2StateSensorTrigger"},
	{amazon + "ecs", aws, "ClusterActiveTrigger ClusterInactiveTrigger TaskDoneTrigger"},
	{amazon + "eks", aws, `
		EksCreateClusterTrigger EksCreateFargateProfileTrigger EksCreateNodegroupTrigger EksDeleteClusterTrigger
		EksDeleteFargateProfileTrigger EksDeleteNodegroupTrigger`},
	{amazon + "emr", aws, `
		EmrAddStepsTrigger EmrContainerTrigger EmrCreateJobFlowTrigger EmrServerlessCancelJobsTrigger
		EmrServerlessCreateApplicationTrigger EmrServerlessDeleteApplicationTrigger EmrServerlessJobSensorTrigger
		EmrServerlessSessionTrigger EmrServerlessStartApplicationTrigger EmrServerlessStartJobTrigger
		EmrServerlessStopApplicationTrigger EmrServerlessStopSessionTrigger EmrStepSensorTrigger EmrTerminateJobFlowTrigger`},
	{amazon + "glue", aws, `
		GlueCatalogPartitionTrigger GlueDataQualityRuleRecommendationRunCompleteTrigger
		GlueDataQualityRuleSetEvaluationRunCompleteTrigger GlueJobCompleteTrigger`},
	{amazon + "glue_crawler", aws, "GlueCrawlerCompleteTrigger"},
	{amazon + "glue_databrew", aws, "GlueDataBrewJobCompleteTrigger"},
	{amazon + "kinesis", aws, "KinesisTrigger"},
	{amazon + "kinesis_analytics", aws, "KinesisAnalyticsV2ApplicationOperationCompleteTrigger"},
	{amazon + "lambda_function", aws, "LambdaCreateFunctionCompleteTrigger"},
	{amazon + "mwaa", aws, "MwaaDagRunCompletedTrigger MwaaTaskCompletedTrigger"},
	{amazon + "neptune", aws, `
		NeptuneClusterAvailableTrigger NeptuneClusterInstancesAvailableTrigger NeptuneClusterStoppedTrigger`},
	{amazon + "neptune_analytics", aws, `
		NeptuneGraphAvailableTrigger NeptuneGraphDeletedTrigger NeptuneGraphPrivateEndpointAvailableTrigger
		NeptuneGraphPrivateEndpointDeletedTrigger NeptuneImportTaskCancelledTrigger NeptuneImportTaskCompleteTrigger`},
	{amazon + "opensearch_serverless", aws, "OpenSearchServerlessCollectionActiveTrigger"},
	{amazon + "quicksight", aws, "QuickSightIngestionCompletedTrigger"},
	{amazon + "rds", aws, "RdsDbAvailableTrigger RdsDbDeletedTrigger RdsDbStoppedTrigger"},
	{amazon + "redshift_cluster", aws, `
		RedshiftClusterSettledTrigger RedshiftClusterTrigger RedshiftCreateClusterSnapshotTrigger RedshiftCreateClusterTrigger
		RedshiftDeleteClusterTrigger RedshiftPauseClusterTrigger RedshiftResumeClusterTrigger`},
	{amazon + "redshift_data", aws, "RedshiftDataTrigger"},
	{amazon + "s3", aws, "S3KeyTrigger S3KeysUnchangedTrigger"},
	{amazon + "sagemaker", aws, "SageMakerPipelineTrigger SageMakerTrigger"},
	{amazon + "sagemaker_unified_studio", needing().also(usesIdentity), "SageMakerNotebookJobTrigger"},
	{amazon + "sagemaker_unified_studio_notebook", aws, "SageMakerUnifiedStudioNotebookTrigger"},
	{amazon + "sqs", aws, "SqsSensorTrigger"},
	{amazon + "ssm", aws, "SsmRunCommandTrigger"},
	{amazon + "step_function", aws, "StepFunctionsExecutionCompleteTrigger"},

	{google + "bigquery", needing(connection("conn_id", "")).also(impersonates), `
		BigQueryCheckTrigger BigQueryGetDataTrigger BigQueryInsertJobTrigger BigQueryIntervalCheckTrigger
		BigQueryValueCheckTrigger`},
	{google + "bigquery", needing(connection("gcp_conn_id", "")).also(impersonates), `
		BigQueryStreamingBufferEmptyTrigger BigQueryTableExistenceTrigger BigQueryTablePartitionExistenceTrigger`},
	{google + "bigquery_dts", gcp, "BigQueryDataTransferRunTrigger"},
	{google + "cloud_batch", gcp, "CloudBatchJobFinishedTrigger"},
	{google + "cloud_build", gcp, "CloudBuildCreateBuildTrigger"},
	{google + "cloud_composer", gcp, `
		CloudComposerAirflowCLICommandTrigger CloudComposerDAGRunTrigger CloudComposerExecutionTrigger
		CloudComposerExternalTaskTrigger`},
	{google + "cloud_run", gcp, "CloudRunJobFinishedTrigger"},
	{google + "cloud_sql", gcp, "CloudSQLExportTrigger CloudSQLNoOperationInProgressTrigger"},
	{google + "cloud_storage_transfer_service", gcp, "CloudDataTransferServiceRunJobTrigger CloudStorageTransferServiceCheckJobStatusTrigger"},
	{google + "cloud_storage_transfer_service", needing(gcpConnection), "CloudStorageTransferServiceCreateJobsTrigger"},
	{google + "dataflow", gcp, `
		DataflowJobAutoScalingEventTrigger DataflowJobMessagesTrigger DataflowJobMetricsTrigger DataflowJobStateCompleteTrigger
		DataflowJobStatusTrigger DataflowStartYamlJobTrigger TemplateJobStartTrigger`},
	{google + "datafusion", gcp, "DataFusionStartPipelineTrigger"},
	{google + "dataplex", gcp, "DataplexDataProfileJobTrigger DataplexDataQualityJobTrigger"},
	{google + "dataproc", gcp, `
		DataprocBaseTrigger DataprocBatchTrigger DataprocClusterTrigger DataprocDeleteClusterTrigger DataprocOperationTrigger
		DataprocSubmitJobDirectTrigger DataprocSubmitTrigger`},
	{google + "gcs", needing(connection("google_cloud_conn_id", "")).also(impersonates), "GCSBlobTrigger GCSCheckBlobUpdateTimeTrigger GCSPrefixBlobTrigger GCSUploadSessionTrigger"},
	{google + "gen_ai", gcp, "GenAIGeminiCreateBatchJobTrigger GenAIGeminiCreateEmbeddingsBatchJobTrigger"},
	{google + "kubernetes_engine", gcp, "GKEJobTrigger GKEOperationTrigger"},
	{google + "pubsub", needing(connection("gcp_conn_id", "")).also(impersonates), "PubsubPullTrigger"},
	{google + "vertex_ai", gcp, "AgentEngineQueryJobTrigger CustomJobTrigger"},
	{google + "vertex_ai", needing(connection("conn_id", "")).also(impersonates), `
		BaseVertexAIJobTrigger CreateBatchPredictionJobTrigger CreateHyperparameterTuningJobTrigger
		CustomContainerTrainingJobTrigger CustomPythonPackageTrainingJobTrigger CustomTrainingJobTrigger RunPipelineJobTrigger`},

	{azure + "ai_agents", needing(connection("azure_ai_agents_conn_id", "")), "AzureAIAgentVersionTrigger"},
	{azure + "analysis_services", needing(connection("conn_id", "")), "AzureAnalysisServicesRefreshTrigger"},
	{azure + "batch", needing(connection("azure_batch_conn_id", "")), "AzureBatchTrigger"},
	{azure + "compute", needing(connection("azure_conn_id", "azure_default")), "AzureVirtualMachineStateTrigger"},
	{azure + "container_instance", needing(connection("ci_conn_id", "")), "AzureContainerInstanceTrigger"},
	{azure + "data_factory", needing(connection("azure_data_factory_conn_id", "")), "ADFPipelineRunStatusSensorTrigger AzureDataFactoryTrigger"},
	{azure + "message_bus", needing(connection("azure_service_bus_conn_id", "azure_service_bus_default")), "AzureServiceBusQueueTrigger AzureServiceBusSubscriptionTrigger BaseAzureServiceBusTrigger"},
	{azure + "msgraph", needing(connection("conn_id", "msgraph_default"), code("serializer", azure+"msgraph.ResponseSerializer")), "MSGraphTrigger"},
	{azure + "powerbi", needing(connection("conn_id", "")), "BasePowerBITrigger PowerBIDatasetListTrigger PowerBITrigger PowerBIWorkspaceListTrigger"},
	{azure + "synapse", needing(connection("azure_synapse_conn_id", "")), "AzureSynapsePipelineTrigger"},
	{azure + "wasb", needing(connection("wasb_conn_id", "wasb_default")), "WasbBlobSensorTrigger WasbPrefixSensorTrigger"},
}
