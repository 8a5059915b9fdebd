package config_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/tiToken/config"
)

const (
	api           = "AIRFLOW__API__"
	simpleManager = "airflow.api_fastapi.auth.managers.simple.simple_auth_manager.SimpleAuthManager"
)

func TestAuthManagerIsTheClassPathOrUnknown(t *testing.T) {
	for name, tc := range map[string]struct {
		deployment
		want, warning string
	}{
		"default":    {file(withSecret), simpleManager, ""},
		"file":       {file(withSecret + "[core]\nauth_manager = a.Fab"), "a.Fab", ""},
		"variable":   {file(withSecret+"[core]\nauth_manager = a.Fab", "AIRFLOW__CORE__AUTH_MANAGER=$M", "M=b.Keycloak"), "b.Keycloak", ""},
		"empty":      {file(withSecret + "[core]\nauth_manager ="), "(unknown)", ""},
		"unreadable": {file(withSecret + "[core]\nauth_manager = a%b"), "(unknown)", "[core] auth_manager"},
	} {
		t.Run(name, func(t *testing.T) {
			s := tc.load(t)
			assert.Equal(t, tc.want, s.AuthManager)
			assertWarning(t, tc.warning, s)
		})
	}
}

func TestTLSSettingsAreReadAndNeverStopTheLoad(t *testing.T) {
	for name, tc := range map[string]struct {
		deployment
		want    config.TLS
		warning string
	}{
		"default": {file(withSecret), config.TLS{UsePublicCerts: true}, ""},
		"all, with no such files": {
			file(withSecret+"[api]\nssl_cert = ~/s.pem\nssl_ca_file = /ca.pem\nclient_ssl_cert = /c.pem\nclient_use_public_certs = F # no",
				api+"CLIENT_SSL_KEY=/k.pem"),
			config.TLS{Cert: "/home/ada/s.pem", CAFile: "/ca.pem", ClientCert: "/c.pem", ClientKey: "/k.pem"}, "",
		},
		"deprecated variable over the file": {
			file(withSecret+"[api]\nssl_cert = /new", "AIRFLOW__WEBSERVER__WEB_SERVER_SSL_CERT=/old"),
			config.TLS{Cert: "/old", UsePublicCerts: true}, "",
		},
		"deprecated in the file": {
			file(withSecret+"[webserver]\nweb_server_ssl_cert = /old", api+"CLIENT_USE_PUBLIC_CERTS= TRUE "),
			config.TLS{Cert: "/old", UsePublicCerts: true}, "",
		},
		"not a boolean": {file(withSecret, api+"CLIENT_USE_PUBLIC_CERTS=yes"), config.TLS{}, "neither True nor False"},
		"lone %":        {file(withSecret + "[api]\nssl_ca_file = /5%"), config.TLS{UsePublicCerts: true}, "counts as empty"},
		"key for a path": {
			file(withSecret, api+"CLIENT_SSL_KEY=-----BEGIN PRIVATE KEY-----"+hidden), config.TLS{UsePublicCerts: true}, "holds a key itself",
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := tc.load(t)
			assert.Equal(t, tc.want, s.TLS)
			assertWarning(t, tc.warning, s)
		})
	}
}

func TestBaseURLLosesTheSpacesThatAirflowIgnores(t *testing.T) {
	for name, tc := range map[string]struct{ text, want, warning string }{
		"a space before":         {" https://host/airflow", "https://host/airflow", ""},
		"a space before a path":  {"\x0b /airflow", "/airflow", ""},
		"a final line end":       {"https://host/airflow\r\n", "https://host/airflow", ""},
		"a tab within":           {"https://host/air\tflow", "https://host/airflow", ""},
		"a space after the host": {"http://host:8080 ", "http://host:8080", ""},
		"a comment after a host": {"http://host:8080 # ours", "http://host:8080# ours", "a comment"},
		"a space after the path": {"https://host/airflow ", "https://host/airflow ", "has a space"},
		"a no-break space":       {"\u00a0/airflow", "\u00a0/airflow", "has a space"},
		"quotes":                 {`"/airflow"`, `"/airflow"`, "quotes"},
	} {
		t.Run(name, func(t *testing.T) {
			s := file(withSecret, api+"BASE_URL="+tc.text).load(t)
			assert.Equal(t, tc.want, s.BaseURL)
			assertWarning(t, tc.warning, s)
		})
	}
	assert.Equal(t, "/airflow", file(withSecret+"[api]\nbase_url =\n  /airflow").load(t).BaseURL, "on a line of its own")
}

func TestSpacesThatAirflowKeepsAreNamed(t *testing.T) {
	const cause = "starts or ends with a newline or space"
	for _, variable := range []string{
		auth + "JWT_KID=k ", auth + "JWT_ISSUER= prod", auth + "JWT_AUDIENCE=users\n", api + "SSL_CA_FILE=ca.pem\n", "AIRFLOW__CORE__AUTH_MANAGER= a.B",
	} {
		assertWarning(t, cause, file(withSecret, variable).load(t))
	}
	for _, variable := range []string{auth + "JWT_PRIVATE_KEY_PATH=/key.pem\n", auth + "TRUSTED_JWKS_URL= https://127.0.0.1/jwks"} {
		assert.Contains(t, refusal(t, env(variable).options(t)), cause)
	}
	assertWarning(t, "", file(withSecret, auth+"JWT_LEEWAY= 5", auth+"JWT_ALGORITHM=HS512\n").load(t))
}
