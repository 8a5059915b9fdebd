package config_test

import (
	"context"
	"fmt"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

func Example() {
	ctx := context.Background()

	// With empty Options, Load reads the file and variables that Airflow would.
	settings, err := config.Load(ctx, config.Options{
		File:    "testdata/airflow.cfg",
		Environ: []string{"AIRFLOW__API_AUTH__JWT_LEEWAY=30"},
	})
	if err != nil {
		panic(err) // It names every bad setting.
	}
	defer settings.Close()

	gen, err := tiToken.NewGenerator(settings.Execution)
	if err != nil {
		panic(err)
	}
	val, err := tiToken.NewValidator(settings.Execution)
	if err != nil {
		panic(err)
	}

	raw, err := gen.Generate(tiToken.Claims{Subject: "0190a1b2-0000-7000-8000-00000000000a"})
	if err != nil {
		panic(err)
	}
	tok, err := val.Validate(ctx, raw)
	if err != nil {
		panic(err)
	}
	fmt.Println("valid for", tok.ExpiresAt().Sub(tok.IssuedAt()))

	for _, v := range settings.Values {
		if v.Source != "default" {
			fmt.Printf("%s = %s (%s)\n", v.Name, v.Text, v.Source)
		}
	}
	// Output:
	// valid for 5m0s
	// file = testdata/airflow.cfg (named)
	// [api_auth] jwt_secret = (hidden) (testdata/airflow.cfg:2)
	// [api_auth] jwt_issuer = prod (testdata/airflow.cfg:3)
	// [execution_api] jwt_expiration_time = 300 (testdata/airflow.cfg:6)
	// [api_auth] jwt_leeway = 30 (AIRFLOW__API_AUTH__JWT_LEEWAY)
}

func ExampleLoad_badSettings() {
	_, err := config.Load(context.Background(), config.Options{
		File: "testdata/airflow.cfg",
		Environ: []string{
			"AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME=0",
			"AIRFLOW__API_AUTH__JWT_LEEWAY=30s",
		},
	})
	fmt.Println(err)
	// Output:
	// config: [execution_api] jwt_expiration_time (AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME): must be between 1 s and 100 years
	// [api_auth] jwt_leeway (AIRFLOW__API_AUTH__JWT_LEEWAY): is not a number; write seconds with no unit, quotes or comment, such as 10
}

func ExampleRead() {
	sources, err := config.Read(config.Options{
		File:    "testdata/airflow.cfg",
		Environ: []string{"GATEWAY=gateway:8081", "AIRFLOW__CORE__EXECUTION_API_SERVER_URL=http://$GATEWAY/execution/"},
	})
	if err != nil {
		panic(err)
	}
	url := "http://localhost:8080/execution/"
	if places := sources.Find("core", "execution_api_server_url"); len(places) > 0 {
		if url, err = places[0].Text(context.Background()); err != nil {
			panic(err)
		}
	}
	fmt.Println(url)
	fmt.Println(sources.FindSecret("api_auth", "jwt_secret"))
	// Output:
	// http://gateway:8081/execution/
	// [[api_auth] jwt_secret (testdata/airflow.cfg:2)]
}
