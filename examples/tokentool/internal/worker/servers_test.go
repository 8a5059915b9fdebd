package worker_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/examples/tokentool/internal/worker"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

const (
	apiIs  = "AIRFLOW__CORE__EXECUTION_API_SERVER_URL="
	baseIs = "AIRFLOW__API__BASE_URL="

	theAPI  = ": [core] execution_api_server_url (AIRFLOW__CORE__EXECUTION_API_SERVER_URL)"
	theBase = ": [api] base_url (AIRFLOW__API__BASE_URL)"
	theSeal = ": the gateway's -seal-key"
)

// closed is an address on which no server can listen.
const closed = "http://127.0.0.1:0"

var quiet = slog.New(slog.DiscardHandler)

func serve(t *testing.T, h http.Handler) (url string) {
	t.Helper()
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server.URL
}

func answering(status int, body string, header ...string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		for pair := range slices.Chunk(header, 2) {
			w.Header().Set(pair[0], pair[1])
		}
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	})
}

// The interop tests hold these mocks to the real programs.
var (
	airflow = answering(http.StatusUnauthorized, `{"detail":"Missing auth token"}`, "Airflow-API-Version", "2026-06-30")
	onlyUI  = answering(http.StatusOK, "<!doctype html>", "Content-Type", "text/html; charset=utf-8")
)

func goServer(seals bool) *execution.API {
	secret := []byte(strings.Repeat("k", 64))
	val := must(tiToken.NewValidator(tiToken.Config{API: tiToken.ExecutionAPI, Key: must(keys.Secret(secret)), Logger: quiet}))
	bearer, sealer := middleware.JWTBearer(val, middleware.WithLogger(quiet)), must(seal.New(seal.Config{Keys: [][]byte{secret}, Logger: quiet}))
	cfg := execution.Config{Authenticate: bearer, Logger: quiet}
	if seals {
		cfg.Authenticate = func(next http.Handler) http.Handler { return sealer.Open(bearer(next)) }
	}
	return must(execution.New(cfg))
}

func gateway() http.Handler {
	api := goServer(true)
	api.HandleAll(airflow)
	return api
}

func TestWhatAnswersIsToldApart(t *testing.T) {
	elsewhere := serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("another address was called") }))
	const open, unsure = "warning", "cannot tell"
	for name, tc := range map[string]struct {
		url                 string
		asGateway, asOwnAPI string // the level at each of the two addresses, or "" if it passes
	}{
		"a gateway":                   {serve(t, gateway()), "", ""},
		"Airflow":                     {serve(t, airflow), open, open},
		"Airflow under another path":  {serve(t, answering(http.StatusNotFound, `{"detail":"Not Found"}`, "Airflow-API-Version", "2026-06-30")), open, open},
		"Airflow, headers stripped":   {serve(t, answering(http.StatusForbidden, `{"detail":"Invalid auth token"}`)), open, open},
		"a Go server":                 {serve(t, goServer(false)), unsure, unsure},
		"the UI alone":                {serve(t, onlyUI), unsure, ""},
		"an ingress that refuses":     {serve(t, answering(http.StatusForbidden, "no")), unsure, ""},
		"an ingress with no route":    {serve(t, http.NotFoundHandler()), unsure, ""},
		"an ingress with no server":   {serve(t, answering(http.StatusBadGateway, hidden)), unsure, unsure},
		"something that answers 200":  {serve(t, answering(http.StatusOK, "{}")), unsure, unsure},
		"a redirect":                  {serve(t, http.RedirectHandler(elsewhere, http.StatusFound)), unsure, unsure},
		"an endless answer":           {serve(t, answering(http.StatusNotFound, strings.Repeat("x", 9<<20))), unsure, unsure},
		"a closed port":               {closed, unsure, ""},
		"a closed port, and a secret": {strings.Replace(closed, "//", "//u:"+hidden+"@", 1), unsure, ""},
		"a password out of place":     {"http://127.0.0.1:0/" + hidden + "@127.0.0.1:0", unsure, unsure},
		"no scheme":                   {"u:" + hidden + "@127.0.0.1:0", unsure, unsure},
	} {
		t.Run(name, func(t *testing.T) {
			finding := func(level, subject string) []string {
				return slices.DeleteFunc([]string{level + subject}, func(string) bool { return level == "" })
			}
			check(t.Context(), t, soundHost(t, "", apiIs+tc.url+"/execution/"), finding(tc.asGateway, theAPI)...)
			check(t.Context(), t, soundHost(t, "", baseIs+tc.url), finding(tc.asOwnAPI, theBase)...)
		})
	}
}

func TestAWorkerWithNoURLOrItsOlderNameCallsAirflow(t *testing.T) {
	for file, want := range map[string]string{
		"": "warning: [core] execution_api_server_url (default)",
		"[workers]\nexecution_api_server_url = " + closed: "warning: [workers] execution_api_server_url (airflow.cfg:2)",
	} {
		h := soundHost(t, file)
		h.Settings = read([]string{"AIRFLOW_HOME=" + h.Root})
		check(t.Context(), t, h, want)
	}
}

func TestAGatewayThatDoesNotSealIsToldApart(t *testing.T) {
	assert.Contains(t, check(t.Context(), t, soundHost(t, "")), "The gateway seals")
	unsealed := goServer(false)
	unsealed.HandleAll(airflow)
	check(t.Context(), t, soundHost(t, "", apiIs+serve(t, unsealed)+"/execution/"), "warning"+theSeal)
	wantsAnyToken := answering(http.StatusUnauthorized, "Missing auth token", "WWW-Authenticate", "Bearer")
	check(t.Context(), t, soundHost(t, "", apiIs+serve(t, wantsAnyToken)+"/execution/"), "cannot tell"+theSeal)
}

func TestEachAddressOfAirflowIsTriedUnderItsPath(t *testing.T) {
	underPath := http.NewServeMux()
	underPath.Handle("/af/execution/variables/", airflow)
	url := serve(t, underPath)

	h := soundHost(t, "", baseIs+"/af/")
	h.Airflow = []worker.Address{*address(url), *address(closed), *address(url + "/af/execution/")}
	check(t.Context(), t, h, "warning: -airflow-url", "warning: -airflow-url")
	h.Airflow = nil
	check(t.Context(), t, h, "cannot tell: Airflow's own port")
}

func TestAServerThatNeverAnswersIsNotTakenForClosed(t *testing.T) {
	ctx, timeIsUp := context.WithCancel(t.Context())
	defer timeIsUp()
	h := soundHost(t, "")
	h.Airflow = []worker.Address{*address(serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		timeIsUp()
		<-r.Context().Done()
	})))}
	assert.Contains(t, check(ctx, t, h, "cannot tell: -airflow-url"), "did not answer")
}

func TestTheWorkersTLSSettingsAreUsed(t *testing.T) {
	serveTLS := func(h http.Handler, clients tls.ClientAuthType) *httptest.Server {
		server := httptest.NewUnstartedServer(h)
		server.TLS, server.Config.ErrorLog = &tls.Config{ClientAuth: clients, ClientCAs: x509.NewCertPool()}, slog.NewLogLogger(quiet.Handler(), slog.LevelError)
		server.StartTLS()
		t.Cleanup(server.Close)
		return server
	}
	mutual := serveTLS(gateway(), tls.RequireAnyClientCert)
	asPEM := func(kind string, der []byte) string {
		return write(t, filepath.Join(t.TempDir(), "pem"), string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	cert, key := asPEM("CERTIFICATE", mutual.Certificate().Raw), asPEM("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(mutual.TLS.Certificates[0].PrivateKey)))
	identity := "client_ssl_cert = " + cert + "\nclient_ssl_key = " + key + "\n"

	for settings, cause := range map[string]string{
		identity + "ssl_ca_file = " + cert: "",
		identity + "ssl_cert = " + cert:    "",
		identity:                           "certificate",
		identity + "ssl_ca_file = " + key:  "ssl_ca_file does not name",
		"ssl_ca_file = " + cert:            "wants a client certificate",
		"client_ssl_cert = " + cert:        "do not name a certificate and its key",
	} {
		h := soundHost(t, "[api]\n"+settings, apiIs+mutual.URL+"/execution/")
		if cause == "" {
			assert.NotContains(t, check(t.Context(), t, h), "plain HTTP")
		} else {
			assert.Contains(t, check(t.Context(), t, h, "cannot tell"+theAPI), cause)
		}
	}

	// A task need not trust Airflow's certificate, and can present the worker's.
	check(t.Context(), t, soundHost(t, "[api]\n"+identity, baseIs+serveTLS(airflow, tls.RequireAnyClientCert).URL), "warning"+theBase)
	check(t.Context(), t, soundHost(t, "[api]\n"+identity, baseIs+serveTLS(airflow, tls.RequireAndVerifyClientCert).URL))
}
