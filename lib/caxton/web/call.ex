defmodule Caxton.Web.Call do
  @moduledoc false
  # What a route's action gets: a request whose caller has the route's permission.

  alias Caxton.Platform.Config
  alias Caxton.Web.{Error, Identity, Response, Settings}

  @enforce_keys [:settings, :platform, :identity, :id, :item, :query, :headers, :body]
  defstruct @enforce_keys

  @typedoc """
  `id` is the path's `{id}`, and `item` its `{letter}` or `{task}`, if the route has them. `body` is the
  decoded JSON object.
  """
  @type t :: %__MODULE__{
          settings: Settings.t(),
          platform: Config.t(),
          identity: Identity.t(),
          id: String.t() | nil,
          item: String.t() | nil,
          query: %{optional(String.t()) => String.t()},
          headers: %{optional(String.t()) => binary()},
          body: map()
        }

  @typedoc """
  What an action returns. `audit` has more fields for the audit log. An action may also raise
  `ArgumentError`, which is answered with 400.
  """
  @type result ::
          {:ok, Response.t()} | {:ok, Response.t(), audit :: map()} | {:error, Exception.t()}

  @max_limit 10_000
  @default_timeout 5_000
  @max_timeout 300_000
  @bad_timeout "timeout must be from 0 to #{@max_timeout} milliseconds"

  @doc "Returns the query's `limit`."
  @spec limit!(t(), pos_integer()) :: pos_integer()
  def limit!(call, default) do
    case Integer.parse(Map.get(call.query, "limit", "#{default}")) do
      {limit, ""} when limit in 1..@max_limit -> limit
      _other -> raise ArgumentError, "limit must be from 1 to #{@max_limit}"
    end
  end

  @doc "Returns the query's `timeout`, in milliseconds."
  @spec timeout!(t()) :: non_neg_integer()
  def timeout!(call) do
    case Integer.parse(Map.get(call.query, "timeout", "#{@default_timeout}")) do
      {timeout, ""} -> check_timeout!(timeout)
      _other -> raise ArgumentError, @bad_timeout
    end
  end

  @doc "Returns the body's `timeout`, in milliseconds, and the rest of the body."
  @spec pop_timeout!(t()) :: {non_neg_integer(), map()}
  def pop_timeout!(call) do
    {timeout, body} = Map.pop(call.body, "timeout", @default_timeout)
    {check_timeout!(timeout), body}
  end

  @doc "Returns the options that limit `Caxton.History` to what the caller may see."
  @spec history_options(t()) :: {:ok, keyword()} | {:error, Error.t()}
  def history_options(%__MODULE__{platform: %{history: nil}}) do
    message = "the platform keeps no history; give it the option history: true"
    {:error, Error.new(409, :no_history, message)}
  end

  def history_options(call), do: {:ok, platform: call.platform.name, tenant: call.identity.tenant}

  defp check_timeout!(timeout) when timeout in 0..@max_timeout, do: timeout

  defp check_timeout!(_other), do: raise(ArgumentError, @bad_timeout)
end
