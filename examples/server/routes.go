package main

import (
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/rest/revoke"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

func newHandler(settings *config.Settings, d *data, store revoke.Store, opts options) (h http.Handler, stop func(), err error) {
	var observer audit.Observer
	if opts.audit {
		observer = audit.Log(slog.Default())
	}
	base, err := url.Parse(settings.BaseURL)
	if err != nil { // It would quote the URL, and any password in it.
		return nil, nil, errors.New("[api] base_url is not a URL")
	}
	prefix := strings.TrimSuffix(base.Path, "/")

	execution, err := newExecution(settings, d, opts.policies, observer)
	if err != nil {
		return nil, nil, err
	}
	site, stop, err := newUsers(settings, d, store, opts, observer, prefix)
	if err != nil {
		return nil, nil, err
	}
	if settings.PrivateKey != nil {
		site.Handle("/.well-known/jwks.json", keys.Handler(settings.Execution.Key))
	}

	h = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if id := r.Header.Get("Correlation-Id"); id != "" {
			w.Header().Set("Correlation-Id", id)
		}
		if strings.HasPrefix(r.URL.Path, "/execution/") {
			execution.ServeHTTP(w, r)
		} else {
			site.ServeHTTP(w, r)
		}
	})
	return optionalPrefix(prefix, h), stop, nil
}

// optionalPrefix serves handler under the path of base_url, whether or not a proxy has removed that path.
func optionalPrefix(prefix string, handler http.Handler) http.Handler {
	stripped := http.StripPrefix(prefix, handler)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, prefix+"/") {
			stripped.ServeHTTP(w, r)
		} else {
			handler.ServeHTTP(w, r)
		}
	})
}
