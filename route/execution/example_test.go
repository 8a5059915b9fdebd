package execution_test

import (
	"bytes"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

// A server holds each task to its Dag's grants.
func Example() {
	rules := mustParse(`dags: {etl: {grants: {"variables:read": [region]}}}`) // or policy.Load("policy.yaml")
	dagOf := map[string]string{taskID: "etl"}

	api, err := execution.New(execution.Config{
		Authenticate: func(next http.Handler) http.Handler {
			return middleware.JWTBearer(val)(reissue.ReissueMiddleware(gen)(next))
		},
		Policy: func() *policy.Policy { return rules },
		CallerOf: func(r *http.Request) (policy.Caller, bool, error) {
			tok, _ := tiToken.FromContext(r.Context())
			dagID, known := dagOf[tok.Subject()] // from your database
			return policy.Caller{DagID: dagID}, known, nil
		},
	})
	check(err)
	api.Handle("GET /variables/{variable_key}", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "the value of", mux.Vars(r)["variable_key"])
	}))

	token, err := gen.Generate(tiToken.Claims{Subject: taskID})
	check(err)
	fmt.Print(call(api, token, "GET /execution/variables/region").Body)
	fmt.Print(call(api, token, "GET /execution/variables/salary").Body)
	// Output:
	// the value of region
	// {"detail":"Token does not have access to this resource: the Dag \"etl\" lacks the grant {\"variables:read\": [\"salary\"]}"}
}

// A route of the program's own is held to the policy beside the API. The router must not
// clean paths, or it would redirect the variable "/prod/db" to the variable "prod/db".
func ExampleAPI_Require() {
	rules := mustParse(`dags: {etl: {grants: {"connections:read": [warehouse]}}}`)
	api, err := execution.New(execution.Config{
		Authenticate: middleware.JWTBearer(val),
		Policy:       func() *policy.Policy { return rules },
		CallerOf:     func(*http.Request) (policy.Caller, bool, error) { return policy.Caller{DagID: "etl"}, true, nil },
	})
	check(err)
	ping := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "pong") })

	router := mux.NewRouter().SkipClean(true)
	router.PathPrefix("/execution/").Handler(api)
	router.Handle("/ping/{connection_id}", api.Require(policy.ReadConnections, "connection_id")(ping))

	token, err := gen.Generate(tiToken.Claims{Subject: taskID})
	check(err)
	fmt.Println(call(router, token, "GET /ping/warehouse").Code, call(router, token, "GET /ping/payroll").Code)
	// Output: 200 403
}

const taskID = "0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b"

var gen, val = func() (*tiToken.Generator, *tiToken.Validator) {
	key, err := keys.Secret(bytes.Repeat([]byte("secret, "), 8))
	check(err)
	g, err := tiToken.NewGenerator(tiToken.Config{Key: key})
	check(err)
	v, err := tiToken.NewValidator(tiToken.Config{Key: key})
	check(err)
	return g, v
}()

func queuedToken() string {
	token, err := gen.Generate(tiToken.Claims{Subject: taskID, Scope: tiToken.ScopeWorkload})
	check(err)
	return token
}

func startAirflow() *httptest.Server {
	return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		token, err := gen.Generate(tiToken.Claims{Subject: taskID})
		check(err)
		w.Header().Set("Refreshed-API-Token", token)
		fmt.Fprint(w, `{"dag_run": {"dag_id": "etl", "run_id": "r1"}}`)
	}))
}

func mustParse(text string) *policy.Policy {
	p, err := policy.Parse(policy.File{Name: "policy.yaml", Data: []byte(text)})
	check(err)
	return p
}

// call serves a request such as "GET /path" or "PUT /path body".
func call(h http.Handler, token, request string) *httptest.ResponseRecorder {
	parts := append(strings.SplitN(request, " ", 3), "")
	req, rec := httptest.NewRequest(parts[0], parts[1], strings.NewReader(parts[2])), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+token)
	h.ServeHTTP(rec, req)
	return rec
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
