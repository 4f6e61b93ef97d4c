defmodule Caxton.Web.Availability do
  @moduledoc false
  # An API or a transport can outlive its platform, and a stopped platform frees its config and
  # its tables. Reading either then raises `ArgumentError`, which this module turns into an error.

  alias Caxton.DeliveryError
  alias Caxton.Platform.Config

  @doc "Runs `fun` for a new request, if the platform is running."
  @spec if_running(atom(), (Config.t() -> result)) :: {:ok, result} | {:error, DeliveryError.t()}
        when result: term()
  def if_running(name, fun) do
    with {:ok, _platform} <- Config.running(name), do: unless_stopped(name, fun)
  end

  @doc "Runs `fun` for work that was accepted earlier. It also runs while the platform restarts."
  @spec unless_stopped(atom(), (Config.t() -> result)) ::
          {:ok, result} | {:error, DeliveryError.t()}
        when result: term()
  def unless_stopped(name, fun) do
    {:ok, fun.(Config.get(name))}
  rescue
    error in ArgumentError ->
      case Config.running(name) do
        {:ok, _platform} -> reraise error, __STACKTRACE__
        {:error, stopped} -> {:error, stopped}
      end
  end
end
