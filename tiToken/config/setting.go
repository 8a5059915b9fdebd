package config

import (
	"slices"
	"strings"
)

// A setting is a place that Airflow reads, and what it takes if nothing is there.
type setting struct{ section, key, fallback string }

var (
	secret         = setting{"api_auth", "jwt_secret", ""}
	secretCommand  = setting{"api_auth", "jwt_secret_cmd", ""}
	secretName     = setting{"api_auth", "jwt_secret_secret", ""}
	privateKeyPath = setting{"api_auth", "jwt_private_key_path", ""}
	jwksURL        = setting{"api_auth", "trusted_jwks_url", ""}
	algorithm      = setting{"api_auth", "jwt_algorithm", guess}
	keyID          = setting{"api_auth", "jwt_kid", ""}

	issuer            = setting{"api_auth", "jwt_issuer", ""}
	restAudience      = setting{"api_auth", "jwt_audience", "apache-airflow"}
	executionAudience = setting{"execution_api", "jwt_audience", "urn:airflow.apache.org:task"}

	leeway            = setting{"api_auth", "jwt_leeway", "10"}
	restLifetime      = setting{"api_auth", "jwt_expiration_time", "86400"}
	cliLifetime       = setting{"api_auth", "jwt_cli_expiration_time", "3600"}
	executionLifetime = setting{"execution_api", "jwt_expiration_time", "600"}
	workloadLifetime  = setting{"scheduler", "task_queued_timeout", "600.0"}

	baseURL     = setting{"api", "base_url", ""}
	authManager = setting{"core", "auth_manager", "airflow.api_fastapi.auth.managers.simple.simple_auth_manager.SimpleAuthManager"}

	serverCert     = setting{"api", "ssl_cert", ""}
	caFile         = setting{"api", "ssl_ca_file", ""}
	clientCert     = setting{"api", "client_ssl_cert", ""}
	clientKey      = setting{"api", "client_ssl_key", ""}
	usePublicCerts = setting{"api", "client_use_public_certs", "True"}

	maxFailedHeartbeats = setting{"workers", "max_failed_heartbeats", ""}

	oldRESTAudience = setting{"api", "jwt_audience", ""}
)

// formerly has the deprecated places that Airflow still reads, by the setting's present name.
var formerly = map[string]setting{
	"[api] base_url":                  {"webserver", "base_url", ""},
	"[api] secret_key":                {"webserver", "secret_key", ""},
	"[api] ssl_cert":                  {"webserver", "web_server_ssl_cert", ""},
	"[core] execution_api_server_url": {"workers", "execution_api_server_url", ""}, // from Airflow 3.3
	"[database] sql_alchemy_conn":     {"core", "sql_alchemy_conn", ""},            // from Airflow 3.2
}

func (s setting) String() string { return "[" + s.section + "] " + s.key }

func (s setting) variable() string {
	return strings.ToUpper("AIRFLOW__" + strings.ReplaceAll(s.section, ".", "_") + "__" + s.key)
}

func (s setting) mayBeURL() bool { return s == jwksURL || s == baseURL }

// isVerbatim reports whether Airflow uses the text of s with any spaces around it. It trims numbers and lists.
func (s setting) isVerbatim() bool {
	return slices.Contains([]setting{privateKeyPath, jwksURL, keyID, issuer, restAudience, authManager, serverCert, caFile, clientCert, clientKey}, s)
}

// fromDefault is the source of a setting that nothing sets.
const fromDefault = "default"

// A value is what a setting was found to be.
type value struct {
	setting setting
	source  string
	text    string
	broken  bool // its fault has been reported, and text is empty
}

// String names v and its source, and never its text.
func (v value) String() string { return v.setting.String() + " (" + v.source + ")" }

const padding = "starts or ends with a newline or space, which is part of the value, as in Airflow"

// isPadded reports whether v has spaces around it that count, and that nobody sees.
func (v value) isPadded() bool { return v.setting.isVerbatim() && trimSpace(v.text) != v.text }

// printable returns the text of a value that is not meant to be a secret.
func (v value) printable() string {
	text := v.text
	if v.setting.mayBeURL() {
		text = withoutCredentials(text)
	}
	// Further lines may be other settings, indented by mistake.
	if first, _, more := strings.Cut(text, "\n"); more {
		return first + " ..."
	}
	return text
}

// withoutCredentials drops a URL's user, password, query and fragment. It does
// not use net/url, which takes part of a badly escaped password for the path.
func withoutCredentials(location string) string {
	scheme, rest, isURL := strings.Cut(location, "://")
	if !isURL {
		return location
	}
	start, end := strings.LastIndexByte(rest, '@')+1, strings.IndexAny(rest+"?", "?#")
	return scheme + "://" + rest[min(start, end):end]
}
