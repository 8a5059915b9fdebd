// Package middleware guards handlers as Apache Airflow 3 guards its Execution API,
// the API that running tasks call. Each call carries a task token: a JWT that names
// one task instance, which Airflow abbreviates as "ti".
//
// [JWTBearer] refuses a request that has no valid task token. After JWTBearer,
// [RequireAuth] holds the token to a route's scopes, and [Authorize] holds it to
// rules about a resource, such as [Grant] and [Team]. [InProcess] calls the same
// handlers without a network or a token.
//
// Path variables come from gorilla/mux, or from any router that sets
// Request.PathValue. A check that cannot be made refuses the request.
package middleware
