package rest_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

// directory stands in for a store of users and password hashes.
type directory struct{}

func (directory) Authenticate(_ context.Context, username, password string) (rest.User, error) {
	if username != "ada" || password != "demo" {
		return rest.User{}, rest.ErrInvalidCredentials
	}
	return rest.User{Name: username, Claims: map[string]any{"role": "ADMIN"}}, nil
}

func Example() {
	key, err := keys.Secret([]byte(strings.Repeat("Use random bytes. ", 4)))
	check(err)

	auth, err := rest.New(rest.Config{
		Tokens:      tiToken.Config{Key: key},
		Manager:     directory{},
		MaxLoginAge: 7 * 24 * time.Hour,
	})
	check(err)
	defer auth.Close()

	site := http.NewServeMux()
	site.Handle("/auth/token", auth.TokenHandler())
	site.Handle("/auth/token/cli", auth.CLITokenHandler())
	site.Handle("/login", auth.LoginHandler()) // the action of a login form
	site.Handle("/api/v2/auth/logout", auth.LogoutHandler())
	site.Handle("/api/v2/me", auth.RequireUser(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		user, _ := rest.FromContext(r.Context())
		fmt.Fprint(w, user.Name, " ", user.Claims["role"])
	})))

	var login map[string]string
	send := func(method, path, body string) []byte {
		req, rec := httptest.NewRequest(method, path, strings.NewReader(body)), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+login["access_token"])
		site.ServeHTTP(rec, req)
		return rec.Body.Bytes()
	}
	check(json.Unmarshal(send("POST", "/auth/token", `{"username": "ada", "password": "demo"}`), &login))
	fmt.Printf("%s\n", send("GET", "/api/v2/me", ""))
	send("GET", "/api/v2/auth/logout", "")
	fmt.Printf("%s\n", send("GET", "/api/v2/me", ""))
	// Output:
	// ada ADMIN
	// {"detail":"Invalid JWT token"}
}

// This service shares its key with an Airflow that uses the FAB auth manager.
func ExampleConfig_fab() {
	settings, err := config.Load(context.Background(), config.Options{File: os.DevNull, Environ: []string{
		"AIRFLOW__API_AUTH__JWT_SECRET=" + strings.Repeat("Use random bytes. ", 4),
		"AIRFLOW__CORE__AUTH_MANAGER=" + rest.FABAuthManager,
	}})
	check(err)
	defer settings.Close()
	activeUsers := map[string]string{"7": "ada"} // as a query of FAB's table ab_user would give

	auth, err := rest.New(rest.Config{
		Tokens:       settings.REST,
		AuthManager:  settings.AuthManager,
		BaseURL:      settings.BaseURL,
		SecureCookie: settings.TLS.Cert != "",
		Check: func(_ context.Context, user rest.User) (rest.User, error) {
			name, active := activeUsers[user.Subject]
			if !active {
				return rest.User{}, rest.ErrInvalidCredentials
			}
			user.Name = name
			return user, nil
		},
	})
	check(err)
	defer auth.Close()

	greet := auth.RequireUser(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		user, _ := rest.FromContext(r.Context())
		fmt.Println("Hello,", user.Name)
	}))
	airflow, err := tiToken.NewGenerator(settings.REST)
	check(err)
	for _, rowID := range []string{"7", "8"} {
		token, err := airflow.Generate(tiToken.Claims{Subject: rowID})
		check(err)
		req, rec := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+token)
		greet.ServeHTTP(rec, req)
		fmt.Println(rec.Code)
	}
	// Output:
	// Hello, ada
	// 200
	// 403
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
