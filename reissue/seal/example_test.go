package seal_test

import (
	"bytes"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

func Example() {
	const id = "0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b"
	sealKey := bytes.Repeat([]byte("seal key"), 4)
	key, err := keys.Secret(bytes.Repeat([]byte("secret, "), 8))
	check(err)
	gen, err := tiToken.NewGenerator(tiToken.Config{Key: key})
	check(err)
	val, err := tiToken.NewValidator(tiToken.Config{Key: key})
	check(err)
	// In a real proxy, this is an httputil.ReverseProxy.
	airflow := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"dag_run": {"dag_id": "etl", "run_id": "r1"}}`)
	})

	sealer, err := seal.New(seal.Config{Keys: [][]byte{sealKey}})
	check(err)
	ownDag := middleware.Rule{Variable: "dag_id", Check: func(r *http.Request, _ *tiToken.TIToken, dagID string) error {
		if task, ok := seal.FromContext(r.Context()); !ok || task.DagID != dagID {
			return middleware.ErrForbidden
		}
		return nil
	}}

	api := http.NewServeMux()
	api.Handle("PATCH /task-instances/{task_instance_id}/run",
		middleware.RequireAuth("token:workload", "ti:self")(sealer.Start(airflow)))
	api.Handle("PUT /task-instances/{task_instance_id}/heartbeat",
		middleware.RequireAuth("ti:self")(sealer.Renew(airflow)))
	api.Handle("GET /dags/{dag_id}",
		middleware.RequireAuth()(middleware.Authorize(ownDag)(airflow)))
	proxy := sealer.Open(middleware.JWTBearer(val)(api))

	call := func(method, path, token string) *httptest.ResponseRecorder {
		req, rec := httptest.NewRequest(method, path, nil), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+token)
		proxy.ServeHTTP(rec, req)
		return rec
	}
	queued, err := gen.Generate(tiToken.Claims{Subject: id})
	check(err)
	envelope := call("PATCH", "/task-instances/"+id+"/run", queued).Header().Get("Refreshed-API-Token")
	fmt.Println("its own Dag:", call("GET", "/dags/etl", envelope).Code)
	fmt.Println("another Dag:", call("GET", "/dags/payroll", envelope).Code)
	fmt.Println("a bare token:", call("GET", "/dags/etl", queued).Code)
	// Output:
	// its own Dag: 200
	// another Dag: 403
	// a bare token: 403
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
