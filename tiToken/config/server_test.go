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
