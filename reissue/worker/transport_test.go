package worker_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/reissue/worker"
)

func issuedAt(second int64, scope string) string {
	return testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Unix(second, 0), map[string]any{"scope": scope}))
}

func get(t *testing.T, transport http.RoundTripper, url string) {
	t.Helper()
	req := testkit.Must(http.NewRequest(http.MethodGet, url, nil))
	resp, err := (&http.Client{Transport: transport}).Do(req)
	if assert.NoError(t, err) {
		assert.NoError(t, resp.Body.Close())
		assert.Empty(t, resp.Request.Header.Get("Authorization"))
	}
	assert.Empty(t, req.Header, "the caller's request is unchanged")
}

type handlerTransport http.HandlerFunc

func (h handlerTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	rec := httptest.NewRecorder()
	h(rec, req.Clone(req.Context()))
	resp := rec.Result()
	resp.Request = req
	return resp, req.Context().Err()
}

// echo answers, with an error and after ?wait, with ?token as the fresh token.
var echo = handlerTransport(func(w http.ResponseWriter, r *http.Request) {
	wait, _ := time.ParseDuration(r.FormValue("wait"))
	time.Sleep(wait)
	w.Header().Set("Refreshed-API-Token", r.FormValue("token"))
	w.WriteHeader(http.StatusInternalServerError)
})

func TestParallelCallsThatFinishOutOfOrderKeepTheNewestToken(t *testing.T) {
	older, newer := issuedAt(200, "execution"), issuedAt(300, "execution")
	undated := testkit.Sign(testkit.Key("HS512"), map[string]any{"sub": testkit.A})
	for name, tc := range map[string]struct{ slowFirstCall, quickSecondCall, want string }{
		"the slow call has the older token": {older, newer, newer},
		"the slow call has the newer token": {newer, older, newer},
		"tokens that say nothing":           {"first", "second", "second"},
		"a later token with no iat":         {older, undated, undated},
	} {
		synctest.Test(t, func(t *testing.T) {
			transport := testkit.Must(worker.NewTransport("http://api", issuedAt(100, "execution"), echo))
			var calls sync.WaitGroup
			calls.Go(func() { get(t, transport, "http://api/?wait=2s&token="+tc.slowFirstCall) })
			synctest.Wait()
			calls.Go(func() { get(t, transport, "http://api/?wait=1s&token="+tc.quickSecondCall) })
			calls.Wait()
			assert.Equal(t, tc.want, transport.Token(), name)
		})
	}
}

func TestAnExchangeIsAdoptedThoughTheSchedulersClockIsAhead(t *testing.T) {
	transport := testkit.Must(worker.NewTransport("http://api", issuedAt(109, "workload"), echo))
	for _, unusable := range []string{"", "two%20words"} {
		get(t, transport, "http://api/?token="+unusable)
		assert.Equal(t, issuedAt(109, "workload"), transport.Token())
	}
	get(t, transport, "http://api/?token="+issuedAt(100, "execution"))
	assert.Equal(t, issuedAt(100, "execution"), transport.Token())
}

func TestAnotherOriginNeitherSeesNorSuppliesAToken(t *testing.T) {
	seen := make(chan string, 10)
	serve := func(name string) *httptest.Server {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			seen <- strings.TrimSpace(name + " " + r.Header.Get("Authorization"))
			if name == "other" {
				w.Header().Set("Refreshed-API-Token", "planted")
			}
			if to, ok := strings.CutPrefix(r.URL.RawQuery, "to="); ok {
				http.Redirect(w, r, to, http.StatusTemporaryRedirect)
			}
		}))
		t.Cleanup(server.Close)
		return server
	}
	home, other := serve("home"), serve("other")
	transport := testkit.Must(worker.NewTransport(home.URL+"/execution", "mine", nil))
	defer transport.CloseIdleConnections()

	get(t, transport, home.URL+"?to="+home.URL+"?to="+other.URL+"?to="+home.URL)
	require.Len(t, seen, 4)
	assert.Equal(t, []string{"home Bearer mine", "home Bearer mine", "other", "home"}, []string{<-seen, <-seen, <-seen, <-seen})
	assert.Equal(t, "mine", transport.Token())
}

func TestAFailedCallKeepsTheToken(t *testing.T) {
	transport := testkit.Must(worker.NewTransport("http://api", "mine", echo))
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := transport.RoundTrip(httptest.NewRequestWithContext(ended, http.MethodGet, "http://api/?token=other", nil)) //nolint:bodyclose // There is none.
	assert.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, "mine", transport.Token())
}

func TestAnOriginIsSchemeHostAndPort(t *testing.T) {
	var sent string
	transport := testkit.Must(worker.NewTransport("https://api.test", "mine", handlerTransport(func(_ http.ResponseWriter, r *http.Request) {
		sent = r.Header.Get("Authorization")
	})))
	for url, home := range map[string]bool{
		"https://API.test:443/x": true, "http://api.test/": false, "http://api.test:443/": false, "https://api.test:8443/": false, "https://sub.api.test/": false,
	} {
		get(t, transport, url)
		assert.Equal(t, home, sent != "", url)
	}
}

func TestABadAddressOrTokenIsRefusedAndNotShown(t *testing.T) {
	for _, tc := range [][2]string{
		{"api:8080", "x"}, {"/execution", "x"}, {"ftp://api", "x"}, {"http:///execution", "x"},
		{"http://ada:hunter2@api:port", "x"}, {"http://api", ""}, {"http://api", "hunter2\n"}, {"http://api", "hunter2é"},
	} {
		_, err := worker.NewTransport(tc[0], tc[1], nil)
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "hunter2")
	}

	token := issuedAt(1, "execution")
	assert.NotContains(t, testkit.Printed(testkit.Must(worker.NewTransport("http://api", token, echo))), testkit.Signature(token))
}
