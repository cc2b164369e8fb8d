<?php
$path = parse_url($_SERVER['REQUEST_URI'], PHP_URL_PATH);
if ($path === '/site.css') { // as a web server would; PHP's own sends no Last-Modified
    header('Content-Type: text/css');
    header('Last-Modified: ' . gmdate('D, d M Y H:i:s \G\M\T', filemtime(__DIR__ . $path)));
    readfile(__DIR__ . $path);
    exit;
}
session_start();
if ($path === '/login') {
    $_SESSION['token'] ??= bin2hex(random_bytes(16));
    if ($_SERVER['REQUEST_METHOD'] === 'POST') {
        $_SESSION['member'] = $_POST['token'] === $_SESSION['token'] && $_POST['password'] === 'sesame';
        header('Location: /');
        exit;
    }
}
?>
<!doctype html>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="/site.css">
<a href="/">Home</a> <a href="/about">About</a> <a href="/login">Sign in</a>
<h1>Hello, <?= empty($_SESSION['member']) ? 'stranger' : 'member' ?></h1>
<p>Made at <?= microtime(true) ?></p>
<?php if ($path === '/login'): ?>
<form method="post">
  <input type="hidden" name="token" value="<?= $_SESSION['token'] ?>"><input name="password">
</form>
<?php endif ?>
