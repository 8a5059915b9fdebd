package main

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/rest/revoke"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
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

	tasks := mux.NewRouter().SkipClean(true) // A variable's key may hold "//".
	tasks.NotFoundHandler = problem(http.StatusNotFound)
	tasks.MethodNotAllowedHandler = problem(http.StatusMethodNotAllowed)
	if err := mountExecution(tasks, settings, d, observer); err != nil {
		return nil, nil, err
	}

	site, stop, err := newUsers(settings, d, store, opts, observer, prefix)
	if err != nil {
		return nil, nil, err
	}
	if settings.PrivateKey != nil {
		site.Handle("/.well-known/jwks.json", keys.Handler(settings.Execution.Key))
	}

	execution := checkVersion(tasks)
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

func mountExecution(router *mux.Router, settings *config.Settings, d *data, observer audit.Observer) error {
	val, err := tiToken.NewValidator(settings.Execution)
	if err != nil {
		return err
	}
	tasks, variables, connections, xcoms := newTasks(d), newVariables(d), connections(d.Connections), newXComs(d)
	health := keyHealth{settings}

	unchanged := func(next http.Handler) http.Handler { return next }
	renew, exchange := unchanged, unchanged
	if settings.Execution.Key == nil {
		slog.Warn("there is no key to sign with, so tokens are checked but never exchanged or reissued, and nobody can log in")
	} else {
		gen, err := tiToken.NewGenerator(settings.Execution)
		if err != nil {
			return err
		}
		renew = reissue.ReissueMiddleware(gen, reissue.WithVeto(tasks.vetoIfEnded))
		exchange = reissue.Exchange(gen)
	}

	api := route.New(router, middleware.JWTBearer(val, middleware.WithObserver(observer)), renew).Group("/execution")
	api.Public("GET", "/health", health.require(alive))
	api.Public("GET", "/health/ping", endpoint(health.ping))

	ti := api.Group("/task-instances/{task_instance_id}")
	ti.Handle("PATCH", "/run", exchange(health.require(tasks.run)), "token:workload")
	ti.Handle("PUT", "/heartbeat", endpoint(tasks.heartbeat))
	ti.Handle("PATCH", "/state", endpoint(tasks.finish))
	ti.Handle("PUT", "/rtif", endpoint(tasks.setRenderedFields))
	ti.Handle("PATCH", "/rendered-map-index", endpoint(tasks.setRenderedMapIndex))
	ti.Handle("PATCH", "/skip-downstream", endpoint(tasks.skipDownstream))
	ti.Handle("GET", "/validate-inlets-and-outlets", endpoint(tasks.inactiveAssets))
	ti.Handle("GET", "/previous-successful-dagrun", endpoint(tasks.previousRun))

	api.Authorize(rules("connections:read", "conn_id", connections.owner)...).Handle("GET", "/connections/{conn_id}", endpoint(connections.get))

	mayRead := rules("variables:read", "key", variables.owner)
	api.Handle("GET", "/variables/{key:keys}", since(sinceVariableKeys, variables.list(mayRead), middleware.Authorize(mayRead...)(endpoint(variables.get))))
	api.Authorize(mayRead...).Handle("GET", "/variables/{key:.+}", endpoint(variables.get))
	write := api.Authorize(rules("variables:write", "key", variables.owner)...).Group("/variables/{key:.+}")
	write.Handle("PUT", "", endpoint(variables.put))
	write.Handle("DELETE", "", endpoint(variables.delete))

	xcom := api.Group("/xcoms/{dag_id}/{run_id}/{task_id}/{key:.+}")
	pull, push := xcom.Authorize(rules("xcoms:read", "dag_id", xcoms.owner)...), xcom.Authorize(rules("xcoms:write", "dag_id", xcoms.owner)...)
	pull.Handle("GET", "/item/{offset:-?[0-9]+}", endpoint(xcoms.item))
	pull.Handle("GET", "/slice", endpoint(xcoms.slice))
	pull.Handle("GET", "", endpoint(xcoms.get))
	pull.Handle("HEAD", "", http.HandlerFunc(xcoms.count))
	push.Handle("POST", "", endpoint(xcoms.set))
	push.Handle("DELETE", "", endpoint(xcoms.delete))

	_, err = route.List(router) // No route may be without a policy.
	return err
}

// rules asks for a grant first, so that a token learns nothing of names that it was not granted.
func rules(kind, variable string, owner func(context.Context, string) (string, error)) []middleware.Rule {
	return []middleware.Rule{middleware.Grant(kind, variable), middleware.Team(variable, owner)}
}

// optionalPrefix serves h under the path of base_url, whether or not a proxy has removed it.
func optionalPrefix(prefix string, h http.Handler) http.Handler {
	stripped := http.StripPrefix(prefix, h)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, prefix+"/") {
			stripped.ServeHTTP(w, r)
		} else {
			h.ServeHTTP(w, r)
		}
	})
}
